"""The bands' filters at work, in as few NumPy calls per chunk as can be (fast_path.py says why).

A signal is one region in one band. Signals are ordered band by band, with the regions within each band.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opmlive.core.arrays import Bools, Floats
from opmlive.operators.analytic import Complexes, Resonators

_FADE = 0.1  # s, the time constant with which the output passes from old operators to new ones


class _Workspace(NamedTuple):
    """Views and matrices for one chunk length. Parts are the real and the imaginary part of each sample in turn."""

    mixed: Floats  # (samples, signals): the last rows of the stack
    inputs: Floats  # (signals, samples, 1): the same memory
    forcing: Floats  # (signals, parts, samples): what the chunk adds to the output
    ringing: Floats  # (signals, parts, order): what the state alone gives
    rung: Floats  # (signals, parts, 1): that, for the present state
    parts: Floats  # (signals, parts, 1)
    analytic: Complexes  # (samples, signals): the same memory
    to_state: Floats  # (bands, order, order + samples)
    stack: Floats  # (bands, order + samples, regions): the state, then the mixed samples


def _systems(banks: Sequence[Resonators]) -> tuple[Floats, Floats]:
    """Transitions (bands, order, order) and drives (bands, order), padded to one order.

    The last two states of each band take no input. They hold a phasor that turns at the band's centre and dies
    away, which bridges the step between old operators and new ones.
    """
    order = max(bank.order for bank in banks) + 2
    transitions, drives = np.zeros((len(banks), order, order)), np.zeros((len(banks), order))
    for transition, drive, bank in zip(transitions, drives, banks, strict=True):
        transition[: bank.order, : bank.order], drive[: bank.order] = bank.transition, bank.drive
        turn = np.exp((1j * np.pi * (bank.low + bank.high) - 1 / _FADE) / bank.sfreq)
        transition[-2:, -2:] = [[turn.real, -turn.imag], [turn.imag, turn.real]]
    return transitions, drives


def _responses(transitions: Floats, drives: Floats, samples: int) -> Floats:
    """(bands, order, samples): what each of so many samples leaves in the state after the last of them."""
    responses = np.empty((*drives.shape, samples))
    for index in reversed(range(samples)):
        responses[:, :, index] = drives
        drives = (transitions @ drives[:, :, None])[:, :, 0]
    return responses


class ChannelStates:
    """The resonators' states for every channel, brought up to date once a tick.

    The state of a mix of channels is the same mix of their states. So new spatial operators have their whole past
    at once, and a broken channel leaves nothing behind.
    """

    def __init__(self, banks: Sequence[Resonators], channels: int, tick: int) -> None:
        self._transitions, drives = _systems(banks)
        self._over_tick = np.linalg.matrix_power(self._transitions, tick)
        self._responses = _responses(self._transitions, drives, tick)
        self.samples = np.zeros((tick, channels))  # since the last tick
        self.filled = 0
        self.at_tick = np.zeros((*drives.shape, channels))  # (bands, order, channels)

    def restart(self, sample: Floats) -> None:
        """As if `sample` (channels,) had always been there."""
        self.at_tick[:], self.filled = 0, 0
        self.at_tick[:, 0] = sample

    def prime(self, past: Floats) -> None:
        """As if `past` (samples, channels) had come last, without moving the ticks."""
        past = past[(len(past) - self.filled) % len(self.samples) :]
        self.restart(past[0])
        while len(past):
            past = self.take(past)
            if self.filled == len(self.samples):
                self.tick()

    def take(self, data: Floats) -> Floats:
        """Add samples (samples, channels) up to the next tick. Returns the rest."""
        count = min(len(data), len(self.samples) - self.filled)
        self.samples[self.filled : self.filled + count] = data[:count]
        self.filled += count
        return data[count:]

    def impute_past(self, returning: Bools, regression: Floats, last: Floats) -> None:
        """As if the `returning` channels had always followed the others by `regression`, up to the sample `last`."""
        offsets = last[returning] - regression @ last[~returning]
        self.samples[:, returning] = self.samples[:, ~returning] @ regression.T + offsets
        self.at_tick[:, :, returning] = self.at_tick[:, :, ~returning] @ regression.T
        self.at_tick[:, 0, returning] += offsets

    def tick(self) -> None:
        """Call when `samples` is full."""
        driven = self._responses.reshape(-1, len(self.samples)) @ self.samples  # one product serves all bands
        self.at_tick = self._over_tick @ self.at_tick + driven.reshape(self.at_tick.shape)
        self.filled = 0

    def present(self) -> Floats:
        """The states after the last sample, (bands, order, channels)."""
        if not self.filled:
            return self.at_tick
        past = np.linalg.matrix_power(self._transitions, self.filled) @ self.at_tick
        return past + self._responses[:, :, -self.filled :] @ self.samples[: self.filled]


class SignalFilters:
    """Takes up to `block` samples of the channels to each signal's analytic value.

    The filters are linear, so the part of the output that comes from the past is worked out before the samples come.
    """

    def __init__(self, banks: Sequence[Resonators], regions: int) -> None:
        transitions, drives = _systems(banks)
        bands, order = drives.shape
        self._shape = bands, order, regions
        self.block = 64 if bands * regions <= 32 else 16  # each signal's kernel grows with its square
        # _maps[:, k] takes the state stacked on a block of samples to the state after sample k.
        self._maps = np.zeros((bands, self.block, order, order + self.block))
        state = np.tile(np.eye(order, order + self.block), (bands, 1, 1))
        for index in range(self.block):
            state = transitions @ state
            state[:, :, order + index] = drives
            self._maps[:, index] = state
        self._stack = np.zeros((order + self.block, bands * regions))
        self._state = self._stack[:order].reshape(order, bands, regions).transpose(1, 0, 2)
        self._state_by_signal = self._stack[:order].T[:, :, None]
        self._ringing = np.zeros((bands * regions, 2 * self.block, order))
        self._forcing = np.zeros((bands * regions, 2 * self.block, self.block))
        self._readouts = np.zeros((bands, regions, order), dtype=complex)
        self._mix: Floats = np.zeros((bands, 0, regions))
        self._weights = np.zeros((0, bands * regions))  # the same, side by side
        self._at_once = np.zeros((0, 2 * bands * regions))  # from one sample of the channels to its own output
        self._workspaces: dict[int, _Workspace] = {}
        self._prepared: _Workspace | None = None

    def use(self, weights: Floats, readouts: Sequence[Complexes], channel_states: Floats, *, fade: bool) -> None:
        """Go on with other `weights` (bands, channels, regions), and `readouts`.

        A band's readout holds the weights of its resonators, (regions, their order). `channel_states` are the
        present ones, (bands, order, channels). With `fade`, the output goes on from where it is.
        """
        before = self._value(self._state)
        self._read_out(readouts)
        self._state[:, -2:] = 0
        self.mix(weights, channel_states)
        if fade:
            step = before - self._value(self._state)
            self._state[:, -2], self._state[:, -1] = step.real, step.imag

    def mix(self, weights: Floats, channel_states: Floats) -> None:
        """Go on with other weights alone, from the next sample on. A fade that is under way goes on."""
        self._mix = weights
        self._weights = np.concatenate(list(weights), axis=1)
        self._at_once = (self._weights[:, :, None] * self._forcing[:, :2, 0]).reshape(len(self._weights), -1)
        self._state[:, :-2], self._prepared = channel_states[:, :-2] @ weights, None

    def _read_out(self, readouts: Sequence[Complexes]) -> None:
        for padded, readout in zip(self._readouts, readouts, strict=True):
            padded[:, : readout.shape[1]] = readout
            padded[:, -2:] = 1, 1j
        kernels = self._readouts[:, None] @ self._maps  # (bands, block, regions, order + block)
        parts = np.stack([kernels.real, kernels.imag], axis=3).transpose(0, 2, 1, 3, 4)
        parts = parts.reshape(*self._ringing.shape[:2], -1)
        self._ringing[:], self._forcing[:] = np.split(parts, [self._ringing.shape[2]], axis=2)

    def _value(self, states: Floats) -> Complexes:
        return np.einsum("bro,bor->br", self._readouts, states)

    @property
    def state(self) -> Floats:
        """(bands, order, regions). Set it only between `advance` and `run`."""
        return self._state

    @state.setter
    def state(self, state: Floats) -> None:
        self._state[:], self._prepared = state, None

    def envelopes(self, channel_states: Floats) -> Floats:
        """The signals' envelopes (bands, regions) when the channels have these states."""
        return np.abs(self._value(channel_states @ self._mix))

    def run(self, data: Floats) -> Complexes:
        """Analytic values (samples, signals), in memory that the next call reuses. Call `advance` before that."""
        space = self._prepared
        if space is None or len(space.mixed) != len(data):
            space = self._prepare(len(data))
        if len(data) == 1:  # `matmul` is slow to wake, and with single samples every microsecond counts
            np.add(data.dot(self._at_once).reshape(space.parts.shape), space.rung, space.parts)
        else:
            data.dot(self._weights, space.mixed)
            np.matmul(space.forcing, space.inputs, space.parts)
            np.add(space.parts, space.rung, space.parts)
        return space.analytic

    def advance(self, data: Floats) -> None:
        """Move past the samples of the last `run`, and prepare for as many again."""
        space = self._workspaces[len(data)]
        if len(data) == 1:
            data.dot(self._weights, space.mixed)
        self._state[:] = space.to_state @ space.stack
        self._prepare(len(data))

    def _prepare(self, samples: int) -> _Workspace:
        space = self._prepared = self._workspaces.get(samples) or self._workspace(samples)
        np.matmul(space.ringing, self._state_by_signal, space.rung)
        return space

    def _workspace(self, samples: int) -> _Workspace:
        bands, order, regions = self._shape
        stack = self._stack[: order + samples]
        analytic = np.zeros((bands * regions, samples), dtype=complex)
        self._workspaces[samples] = _Workspace(
            mixed=stack[order:],
            inputs=stack[order:].T[:, :, None],
            forcing=self._forcing[:, : 2 * samples, :samples],
            ringing=self._ringing[:, : 2 * samples],
            rung=np.zeros((bands * regions, 2 * samples, 1)),
            parts=analytic.view(float)[:, :, None],
            analytic=analytic.T,
            to_state=self._maps[:, samples - 1, :, : order + samples],
            stack=stack.reshape(-1, bands, regions).transpose(1, 0, 2),
        )
        return self._workspaces[samples]
