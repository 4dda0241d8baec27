"""The learners of the papers: independent DQN, graph clustering and FedAvg."""
