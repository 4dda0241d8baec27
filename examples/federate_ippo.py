"""Three cells train `ippo` on their own traffic, and average their networks every few rollouts."""

import cv2x_env
from cv2x_agents.paper.fedavg import FedAvg
from cv2x_agents.reference import IPPO, PPOSettings

ROUNDS, EPOCHS_IN_A_ROUND = 10, 4
settings = PPOSettings(epochs=ROUNDS * EPOCHS_IN_A_ROUND, discount=0.8)
cells = [IPPO("light", settings, seed) for seed in range(3)]
server = FedAvg([cell.modules for cell in cells])
server.share_start()
for _ in range(ROUNDS):
    for cell in cells:
        cell.learn(EPOCHS_IN_A_ROUND)
    server.average(clusters=[0, 0, 0])

policy = cells[0].policy()
policy.training_steps *= len(cells)  # reports show both of these
policy.bytes_uploaded = server.bytes_uploaded
score = cv2x_env.evaluate(policy, "light").metrics["fair_score"]["mean"]
print(f"fair_score {score:.2f}, for {server.bytes_uploaded / 1e6:.1f} MB uploaded")
assert score > 0.7
