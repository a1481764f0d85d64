"""The finite state projection on which the exact likelihood is computed.

Each segment has a box around its start and its data. Where reactions are plain, it keeps only the
states on a way from its start to its last row, or to a side of the box.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from jaxctmc.fsp.chain import Chain, Levels, Outcomes
from jaxctmc.fsp.draws import BLOCK, Resolution
from jaxctmc.fsp.generator import Generator, reachable
from jaxctmc.fsp.jets import VALUES
from jaxctmc.fsp.states import BEYOND, UNBOUNDED, Box, StateSet, is_state
from jaxctmc.fsp.timeline import Stretch, Timeline
from jaxctmc.inference.master_equation.segments import Look, Move, Segments
from jaxctmc.inference.starts import initial_distributions, recurrent_states
from jaxctmc.run.histogram import keys_of
from jaxctmc.symbolic.evaluate import Values, at_points
from jaxctmc.symbolic.expression import TIME_NAME, symbols_of
from jaxctmc.tasks.observations import PATH

LEAST_MARGIN = 4.0  # Molecules, besides the root of the largest count.
LIKELY_START = 1e-4  # A first box holds the starts that have this probability.


class Projection:
    """The states that can be reached at some `values`, within margins around the data.

    With `tops`, the counts run from 0 to those instead, and a steady start is not solved for.
    """

    def __init__(
        self,
        segments: Segments,
        values: np.ndarray,
        margins: np.ndarray,
        resolution: Resolution,
        limit: int,
        tops: Values | None = None,
    ) -> None:
        self.segments, self.resolution, problem = segments, resolution, segments.problem
        self._levels: Mapping[str, Levels] = segments.subsystem.new_levels()
        if tops and problem.settling:
            given = [
                recurrent_states(problem, values, point, tops, resolution.depth, limit)
                for point in range(problem.points)
            ]
        else:
            given = initial_distributions(problem, values, resolution.depth, limit)
        self.given = given
        shared = [name for name in given[0][0] if name in segments.subsystem.shared.variables]
        self._shared = {
            n: np.array([own[0][n][0] for own in given])[segments.points] for n in shared
        }
        timeline = self.timeline(values)
        self.is_first = np.array([segment.start is None for segment in segments.all])
        self.origins, self.probability, self.lost = self._origins(timeline, given)
        self._limits = segments.hard_limits(timeline.chain)
        self.box = self._box(timeline, margins)
        for column, name in enumerate(segments.subsystem.counts if tops else ()):
            self.box.low[:, column], self.box.high[:, column] = 0, (tops or {})[name]
        self.generator = self._reached(timeline, limit)
        self._is_pruned = segments.is_plain and segments.data.kind == PATH and not segments.counters
        self._is_pruned &= symbols_of(segments.data.log_densities).isdisjoint(segments.problem.wrt)
        if self._is_pruned:
            self.generator = self._leading_on(self.generator)
        self.states = self.generator.states
        self.owners = self.states[:, -1]
        self.firsts = np.searchsorted(self.owners, np.arange(len(segments.all) + 1))

    def timeline(self, values: np.ndarray) -> Timeline:
        segments = self.segments
        constants, blocks = segments.constants(values), len(segments.all)
        return Timeline(
            segments.subsystem,
            constants,
            self.resolution,
            blocks=blocks,
            start=self._shared,
            levels=self._levels,
        )

    def _origins(
        self, timeline: Timeline, given: list
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The states before the events of time 0, their probabilities, and each segment's loss."""
        segments, parts, lost = self.segments, [], np.zeros(len(self.segments.all))
        for point in np.unique(segments.points[self.is_first]):
            variables, probability, own_lost, *_ = given[point]
            blocks = np.flatnonzero(self.is_first & (segments.points == point))
            place, block = (
                np.tile(np.arange(len(probability)), len(blocks)),
                blocks.repeat(len(probability)),
            )
            parts.append(
                (timeline.starts({**at_points(variables, place), BLOCK: block}), probability[place])
            )
            lost[blocks] = own_lost
        seen = [
            [*segment.start, i]
            for i, segment in enumerate(segments.all)
            if segment.start is not None
        ]
        parts.append(
            (np.array(seen, np.int64).reshape(-1, len(timeline.chain.species)), np.ones(len(seen)))
        )
        states, probability = map(np.concatenate, zip(*parts, strict=True))
        return states, probability, lost

    def reset(self, stretch: Stretch, states: np.ndarray) -> Outcomes:
        """A segment that begins at a row has had the events of time 0."""
        assert stretch.reset
        is_due = self.is_first[states[:, -1]]
        due, others = np.flatnonzero(is_due), np.flatnonzero(~is_due)
        outcomes = stretch.reset(states[due])
        return Outcomes.joined(
            [outcomes._replace(origins=due[outcomes.origins]), Outcomes(others, states[others])]
        )

    def _box(self, timeline: Timeline, margins: np.ndarray) -> Box:
        states, probability, counts = (
            self.origins,
            self.probability,
            len(self.segments.subsystem.counts),
        )
        for stretch in (s for s in timeline.stretches(np.zeros(1)) if s.reset):
            outcomes = self.reset(stretch, states)
            chances = outcomes.probabilities(VALUES, stretch.chain.constants)[0] * is_state(
                outcomes.states
            )
            is_kept = (probability := probability[outcomes.origins] * chances) > 0
            states, probability = outcomes.states[is_kept], probability[is_kept]
        largest = np.zeros(len(self.is_first))
        np.maximum.at(largest, states[:, -1], probability)
        states = states[probability >= LIKELY_START * largest[states[:, -1]]]
        low, high = np.full(self._limits.shape[1:], np.inf), np.zeros(self._limits.shape[1:])
        implied = self.segments.implied_counts(timeline.chain.constants)
        for column, owners, own in [
            *((i, states[:, -1], states[:, i]) for i in range(counts)),
            *implied,
        ]:
            np.minimum.at(low[:, column], owners, own)
            np.maximum.at(high[:, column], owners, own)
        margin = np.append(margins, 0) * (LEAST_MARGIN + np.sqrt(high))
        low, high = np.floor(np.nan_to_num(low, posinf=0) - margin), np.ceil(high + margin)
        # Levels are numbered as they are met, so those of the start come first.
        high[:, counts:] += [*(len(own.values) for own in self._levels.values()), len(high)]
        low, high = np.clip(
            [low, high], np.maximum(self._limits[0], 0), np.minimum(self._limits[1], UNBOUNDED)
        )
        return Box(low.astype(np.int64), high.astype(np.int64))

    def _reached(self, timeline: Timeline, limit: int) -> Generator:
        states, generator, chain, seen = self.origins, None, timeline.chain, None
        for step in self.segments.schedule(timeline, -1):
            if isinstance(step, Stretch):
                after = self.reset(step, states).states
                after = after[is_state(after) & self.box.holds(after)]
                if generator is None:
                    states = StateSet.of(after).states
                elif (generator.cells.find(after) < 0).any():
                    states = np.concatenate([states, after])
                    generator, seen = Generator(chain, StateSet.of(states)), None
                    states = generator.states
                continue
            if generator is None:
                # A segment must have a state, even if it cannot begin in its box.
                lacking = np.setdiff1d(
                    np.arange(len(self.is_first)), (states := states[self.box.holds(states)])[:, -1]
                )
                states = np.concatenate([states, np.c_[self.box.low[lacking, :-1], lacking]])
                generator = Generator(
                    step.chain if isinstance(step, Look) else step.stretch.chain,
                    StateSet.of(states),
                )
                states = generator.states
            if isinstance(step, Move) and step.stretch is not seen:
                seen, smooth = step.stretch, step.stretch.smooth
                chain = seen.chain.with_constants(smooth(step.mix[0][0])) if smooth else seen.chain
                generator = generator.under(chain)
                is_open = generator.weights()[0, generator.cut] > 0
                if (
                    is_open & is_state(generator.outside) & self.box.holds(generator.outside)
                ).any():
                    generator = reachable(chain, states, self.box, limit)
                    states = generator.states
                generator.checked_weights()
            if isinstance(step, Look) and self.segments.counters:
                after = self.segments.after(step, states)
                if (generator.cells.find(after) < 0).any():
                    generator = Generator(chain, StateSet.of(np.concatenate([states, after])))
                    states, seen = generator.states, None
        assert generator is not None
        return generator

    def causes(self, outside: np.ndarray) -> np.ndarray:
        """(state, cause): why states are not in the projection, unless they cannot give the data.

        The causes are the sides of each column, and last the tails of draws and series.
        """
        is_real, in_tail = is_state(outside), outside[:, 0] >= BEYOND
        limits = self._limits[:, np.where(is_real, outside[:, -1], 0)]
        may_return = is_real & ((outside >= limits[0]) & (outside <= limits[1])).all(1)
        sides = self.box.passed(outside).max(0)[:, :-1]
        if not self._is_pruned:  # Within the box, it was out of reach at other values.
            sides |= ~sides.any(1, keepdims=True)
        return np.c_[sides & may_return[:, None], in_tail]

    def matches(self, chain: Chain, seen: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Which states can give their segment's row in `seen`."""
        logs = self.segments.data.log_weights(chain.values(states), seen[states[:, -1]])
        return np.broadcast_to(logs, len(states)) > -np.inf

    def _leading_on(self, generator: Generator) -> Generator:
        (weights,), lasts = (
            generator.weights(),
            [segment.stops[-1] for segment in self.segments.all],
        )
        chain = generator.chain.with_constants({TIME_NAME: np.array([stop.time for stop in lasts])})
        is_end = self.matches(chain, self.segments.seen(dict(enumerate(lasts))), generator.states)
        is_exit = self.causes(generator.outside).any(1) & (weights[generator.cut] > 0)
        is_end[generator.source[generator.cut[is_exit]]] = True
        is_kept, owners = generator.can_reach(weights, is_end), generator.states[:, -1]
        lacking = np.setdiff1d(owners, owners[is_kept])
        is_kept[np.searchsorted(owners, lacking)] = True
        return generator.restricted(is_kept)

    def kinds(self, look: Look, segment: int) -> tuple[slice, np.ndarray, np.ndarray]:
        """A segment's states, the group of each by what is measured, and a state of each group."""
        own = slice(*self.firsts[segment : segment + 2])
        read = symbols_of(self.segments.data.log_densities)
        measured = keys_of(self.states[own] * [name in read for name in look.chain.species])
        _, examples, kinds = np.unique(measured, return_index=True, return_inverse=True)
        return own, kinds, self.states[own][examples]

    @functools.cached_property
    def depth(self) -> int:
        """The jumps that it takes to cross the widest box."""
        counts = self.states[:, : len(self.segments.subsystem.counts)]
        widths = np.maximum.reduceat(counts, self.firsts[:-1]) - np.minimum.reduceat(
            counts, self.firsts[:-1]
        )
        return int(widths.sum(1).max())

    @property
    def may_cut_paths(self) -> np.ndarray:
        """By column: whether a box may cut off a way to the data."""
        (weights,), generator = self.generator.weights(), self.generator
        is_cut = self.causes(generator.outside[weights[generator.cut] > 0])[:, :-1].max(
            0, initial=False
        )
        is_given = self.segments.problem.model.random_starts or len(self.origins) > len(
            self.is_first
        )
        return is_cut | bool(is_given or not self.segments.is_plain)
