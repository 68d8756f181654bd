"""The networks one unit and one step at a time, in double precision, and ragged test units."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, softmax

from workers.kernels.synctwin.visits import Visits

SPAN = 6.0


def ragged_units(rng, counts, gaps=True):
    """Each unit's (values, times), and all of them as Visits."""
    units = []
    for count in counts:
        values = rng.normal(size=(count, 3))
        values[rng.random(values.shape) < 0.4 * gaps] = np.nan
        units.append((values, -np.cumsum(rng.uniform(0.2, 3, count))[::-1]))
    values, times = map(np.concatenate, zip(*units, strict=True))
    visits = Visits.build(values, times, np.array(counts), SPAN)
    return units, replace(visits, length=10)


def lstm(weights, name, drives):
    """`drives` are each step's W u."""
    state = cell = np.zeros(weights[f"{name}.state"].shape[1])
    for drive in drives:
        total = drive + weights[f"{name}.state"] @ state + weights[f"{name}.bias"][:, 0]
        a1, a2, a3, a4 = np.split(total, 4)
        cell = expit(a2) * cell + expit(a1) * np.tanh(a3)
        state = expit(a4) * np.tanh(cell)
        yield state


def gru_d(weights, values, times):
    w = {name.removeprefix("encoder."): array for name, array in weights.items()}
    w_z, w_r, w_n = np.split(w["input"], 3)
    u_z, u_r = np.split(w["gates"], 2)
    b_z, b_r, b_n = np.split(w["bias"][:, 0], 3)
    masks, values = ~np.isnan(values), np.nan_to_num(values)
    state, delta, last = np.zeros(len(w_z)), np.zeros(3), np.zeros(3)
    for s, (x, m) in enumerate(zip(values, masks, strict=True)):
        if s:
            delta = times[s] - times[s - 1] + ~masks[s - 1] * delta
            last = np.where(masks[s - 1], values[s - 1], last)
        fade = np.exp(-np.maximum(0, w["value_decay"][:, 0] * delta + w["value_decay_bias"][:, 0]))
        state = state * np.exp(
            -np.maximum(0, w["state_decay"] @ delta + w["state_decay_bias"][:, 0])
        )
        u = np.concatenate([np.where(m, x, fade * last), m, [-times[s] / SPAN]])
        z, r = expit(w_z @ u + u_z @ state + b_z), expit(w_r @ u + u_r @ state + b_r)
        state = (1 - z) * state + z * np.tanh(w_n @ u + w["candidate"] @ (r * state) + b_n)
        yield state


def summary(weights, values, times):
    if "encoder.gates" in weights:
        states = np.array([*gru_d(weights, values, times)])
    else:
        ahead = lstm(weights, "encoder.forward", values @ weights["encoder.forward.input"].T)
        back = lstm(weights, "encoder.backward", values[::-1] @ weights["encoder.backward.input"].T)
        states = np.hstack([[*ahead], [*back][::-1]])
    scores = states @ weights["encoder.attention"][:, 0] / np.sqrt(states.shape[1])
    return softmax(scores) @ states


def reconstruction(weights, c, times):
    drives = np.tile(weights["decoder.input"] @ c, (len(times), 1))
    if "decoder.time" in weights:
        clocks = np.column_stack([np.diff(times, prepend=times[0]), -times / SPAN])
        embedded = clocks @ weights["decoder.time"].T + weights["decoder.time_bias"].T
        drives += embedded @ weights["decoder.time_input"].T
    outputs = np.array([*lstm(weights, "decoder", drives)])
    return outputs @ weights["decoder.output"].T + weights["decoder.output_bias"].T
