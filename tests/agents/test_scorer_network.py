"""The scorers' NumPy networks, against torch."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from cv2x_agents.pretrained.scorer.choosing import draw, probabilities, score_gradients
from cv2x_agents.pretrained.scorer.network import Adam, Network

SHAPES = {"own": (3, 6, 5), "item": (4, 5, 7, 2)}


def normal(rng, *shape):
    return rng.standard_normal(shape, np.float32)


def in_torch(weights, name, inputs, context=0):
    for depth in range(len(SHAPES[name]) - 1):
        inputs = inputs.relu() if depth else inputs
        inputs = inputs @ weights[f"{name}.{depth}.matrix"] + weights[f"{name}.{depth}.bias"]
        inputs = inputs if depth else inputs + context
    return inputs


@given(st.integers(0, 99), st.integers(1, 4), st.integers(1, 5))
def test_outputs_and_gradients_are_those_of_autograd(seed, rows, items):
    network, rng = Network(SHAPES, seed), np.random.default_rng(seed)
    network.vector += normal(rng, len(network.vector))
    own, each, gradients = (
        normal(rng, rows, 3),
        normal(rng, rows * items, 4),
        normal(rng, rows * items, 2),
    )
    context, own_tape = network.stacks["own"].forward(own)
    outputs, tape = network.stacks["item"].forward(each, context)
    network.stacks["own"].backward(own_tape, network.stacks["item"].backward(tape, gradients, rows))

    weights = {k: torch.tensor(v, requires_grad=True) for k, v in network.weights.items()}
    shared = in_torch(weights, "own", torch.tensor(own)).repeat_interleave(items, 0)
    expected = in_torch(weights, "item", torch.tensor(each), shared)
    (expected * torch.tensor(gradients)).sum().backward()
    np.testing.assert_allclose(outputs, expected.detach(), rtol=1e-4, atol=1e-3)
    gradient = torch.cat([value.grad.flatten() for value in weights.values()])
    np.testing.assert_allclose(network.gradient, gradient, rtol=1e-4, atol=1e-3)


def test_adam_is_that_of_torch():
    network, rng = Network(SHAPES), np.random.default_rng(0)
    theirs = torch.tensor(network.vector, requires_grad=True)
    ours, optimizer = Adam(network), torch.optim.Adam([theirs], lr=0.01, maximize=True)
    for _ in range(30):
        gradients = normal(rng, len(network.vector))
        network.gradient += gradients
        theirs.grad = torch.tensor(gradients)
        ours.step(0.01)
        optimizer.step()
    np.testing.assert_allclose(network.vector, theirs.detach(), atol=1e-5)


@pytest.mark.parametrize("spoilt", [np.zeros(4), np.full(6, np.nan)])
def test_weights_that_do_not_fit_are_refused(spoilt):
    with pytest.raises(KeyError, match=r"own\.0\.bias"):
        Network(SHAPES).load(Network(SHAPES).weights | {"own.0.bias": spoilt})


def test_draws_follow_the_softmax():
    scores = np.float32([1, 0, -500, 2.5, -1])
    logs = np.tile(scores, (20_000, 1))
    choices = draw(probabilities(logs), np.random.default_rng(0).random(20_000, np.float32))
    np.testing.assert_allclose(logs[0], special.log_softmax(scores), atol=1e-4)
    counts, chances = np.bincount(choices), special.softmax(np.delete(scores, 2).astype(float))
    assert counts[2] == 0
    assert stats.chisquare(np.delete(counts, 2), 20_000 * chances).pvalue > 0.01


def test_at_a_breadth_of_one_the_slopes_are_the_policy_gradient_with_an_entropy_bonus():
    rng = np.random.default_rng(0)
    scores, utilities = normal(rng, 3, 6), normal(rng, 3, 6)
    theirs = torch.tensor(scores, requires_grad=True)
    policy = torch.distributions.Categorical(logits=theirs)
    ((policy.probs * torch.tensor(utilities)).sum() + 0.3 * policy.entropy().sum()).backward()
    probabilities(scores)
    np.testing.assert_allclose(score_gradients(scores, utilities, 0.3, 1), theirs.grad, atol=1e-5)
