"""Sources of traffic: streets, a ring road, traces, and users' own."""
