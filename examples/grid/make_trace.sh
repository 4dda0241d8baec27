#!/usr/bin/env bash
# Writes fcd.xml.gz: a minute of traffic on a signalised grid. Needs `pip install eclipse-sumo`.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
SUMO_HOME=$(python -c 'import sumo; print(sumo.SUMO_HOME)')
export SUMO_HOME
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"
netgenerate --grid --grid.number 3 --grid.length 200 --grid.attach-length 100 \
    --default.lanenumber 2 --default-junction-type traffic_light -o net.xml
python "$SUMO_HOME/tools/randomTrips.py" -n net.xml -e 180 -p 0.6 --fringe-factor 20 --seed 1 -o trips.xml
sumo -n net.xml -r trips.xml -e 180 --seed 1 --no-step-log --device.fcd.begin 120 \
    --fcd-output fcd.xml.gz --fcd-output.attributes x,y,angle,speed
mv fcd.xml.gz "$here"
