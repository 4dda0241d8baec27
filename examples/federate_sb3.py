"""Federated averaging round a learner that is not ours: four of SB3's DQNs in two clusters."""

import torch
from stable_baselines3 import DQN

from cv2x_agents.paper.fedavg import FedAvg
from cv2x_env.adapters.sb3 import PairVecEnv

models = [DQN("MlpPolicy", PairVecEnv(num_pairs=5), buffer_size=5000, seed=s) for s in range(4)]
server = FedAvg([model.q_net for model in models], [model.batch_size for model in models])
server.share_start()
for _ in range(3):
    for model in models:
        model.learn(500, reset_num_timesteps=False)
    server.average(clusters=[0, 0, 1, 1])

first_layers = [next(model.q_net.parameters()) for model in models]
assert torch.equal(*first_layers[:2]) and not torch.equal(*first_layers[1:3])
print(f"{server.bytes_uploaded:,} bytes uploaded")
