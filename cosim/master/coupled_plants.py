"""Finding values that plants agree on at one instant: their first states, and their algebraic loops."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cosim.components.base import Disturbance, Plant
from cosim.components.ports import Link
from cosim.components.solvable import Solvable, SolvablePlant
from cosim.master.bus import Bus
from cosim.master.ordering import circles, delay_advice
from cosim.master.slot import LoopError, Slot
from cosim.master.wiring import Wiring
from cosim.support.arrays import Array
from cosim.support.errors import InputError, RunError, listing

_EXACT, _GOOD_ENOUGH = 1e-13, 1e-7
"""Of each signal's size. An FMU that iterates within itself may come no closer than the second."""
_MOST_ROUNDS = 20
"""Each may end in events, which change the equations."""
_SMALL, _FAR_OFF = 1e-3, 1e8
"""Also of its size. Far enough off, rounding would hide any mismatch."""


def initialise(slots: Sequence[Slot], wiring: Wiring, bus: Bus, time: float, first_row: Array | None) -> None:
    """Each plant gets what is known before any controller has run, after the plants that it reads."""
    if first_row is not None:
        bus.values[:] = first_row
    by_name = {slot.name: slot for slot in slots}
    waiting = {s.name for s in slots if isinstance(s.component, SolvablePlant) and s.component.is_initialising}
    feeders = {
        slot.name: {link.signal.writer for link in _known(slot, wiring)} - {""}
        if slot.name in waiting and first_row is None
        else set()
        for slot in slots
    }
    in_loops = {member.name for loop in wiring.loops for member in loop}
    read = set().union(*feeders.values(), *([link.signal.writer for link in wiring.links[n]] for n in in_loops))
    for names in circles(feeders):
        group = [by_name[name] for name in names]
        if feeders[names[0]] & set(names):
            CoupledPlants(group, wiring, bus).solve(time)
        given = {slot: _inputs(_known(slot, wiring), bus) for slot in group if slot.name in waiting}
        for slot in group:
            with _named(slot):
                if slot in given:
                    slot.component.initialise(given[slot])
                if slot.name in read and first_row is None and isinstance(slot.component, Plant | Disturbance):
                    (slot.measure if isinstance(slot.component, Plant) else slot.compute)(time)


def initialise_on_start_values(slots: Sequence[Slot]) -> None:
    for slot in slots:
        if isinstance(slot.component, Solvable) and slot.component.is_initialising:
            with _named(slot):
                slot.component.initialise({})


@contextlib.contextmanager
def _named(slot: Slot) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise slot.failure(None, error) from error


def _known(slot: Slot, wiring: Wiring) -> list[Link]:
    """The inputs that are of this instant, and do not wait for a controller."""
    later = {member.name for member in wiring.order if not isinstance(member.component, Plant | Disturbance)}
    return [link for link in wiring.links[slot.name] if not link.port.delayed and link.signal.writer not in later]


def _inputs(links: Sequence[Link], bus: Bus) -> dict[str, Any]:
    """Their values now. One that a log lacks is left out."""
    values = {link.name: bus.value_for(link) for link in links}
    return {name: value for name, value in values.items() if value.dtype == object or np.isfinite(value).all()}


class CoupledPlants:
    """Plants that read each other's outputs of the same instant."""

    def __init__(self, slots: Sequence[Slot], wiring: Wiring, bus: Bus) -> None:
        self.slots, self._bus, names = slots, bus, {slot.name for slot in slots}
        self._known = {slot: _known(slot, wiring) for slot in slots}
        self._inner = {
            slot: [link for link in links if link.signal.writer in names] for slot, links in self._known.items()
        }
        signals = {link.signal.name: link.signal for links in self._inner.values() for link in links}
        each = [(signal, signal.start + i) for signal in signals.values() for i in range(signal.port.size)]
        self._names = [signal.name for signal, _ in each]
        self._columns = np.array([column for _, column in each], dtype=np.intp)
        self._reals = np.array([column for signal, column in each if signal.port.dtype is float], dtype=np.intp)

    def take_over_measuring(self) -> None:
        """The first to be measured has them all solved."""
        for slot in self.slots:
            slot.compute = self._solve_and_measure if slot is self.slots[0] else lambda time: None

    def _solve_and_measure(self, time: float) -> None:
        self.solve(time)
        for slot in self.slots:
            try:
                slot.measure(time)  # with the checks that a trial is spared
            except RunError as error:
                raise LoopError(str(slot.failure(time, error))) from error

    def follow_log(self, slot: Slot) -> None:
        """Have one of them answer the values that the bus holds, which are a solution already."""
        slot.write(slot.component.respond(self._given(slot), False))

    def solve(self, time: float) -> None:
        values = self._bus.values
        for slot in self.slots if self.slots[0].component.is_initialising else ():
            with _named(slot):
                slot.write(slot.component.respond(self._given(slot, with_inner=False), False))
        size = self._sizes(time)
        for _ in range(_MOST_ROUNDS):
            self._find_root(size, time)
            offered = values.copy()
            self._exchange(time, is_trial=False)
            slack = np.zeros(len(values))
            slack[self._reals] = _GOOD_ENOUGH * np.clip(np.abs(offered[self._reals]), _SMALL * size, size)
            if not (off := (np.abs(values - offered) > slack)[self._columns]).any():
                return
        members = ", ".join(f"'{slot.name}'" for slot in self.slots)
        slot, link = next((slot, links[0]) for slot, links in self._inner.items() if links)
        raise LoopError(
            f"The algebraic loop of {members} does not converge at t = {time:.10g} s: no value was found for "
            f"{listing(list(dict.fromkeys(np.array(self._names)[off])))}. Check that its equations have a solution. "
            + delay_advice(slot.name, link)
        )

    def _sizes(self, time: float) -> Array:
        """How large each real signal is. One that is about zero takes its size from the first change to reach it."""
        offered = self._bus.values[self._reals]
        size, is_open = np.abs(offered), np.ones(len(offered), dtype=bool)
        with contextlib.suppress(RunError):
            for _ in range(min(len(size), _MOST_ROUNDS)):
                offered = self._answer(offered, time)[self._reals]
                grows = is_open & (np.abs(offered) * _GOOD_ENOUGH > size)
                size[grows], is_open[grows] = np.abs(offered[grows]), False
        return np.where(size > 0, size, 1.0)

    def _find_root(self, size: Array, time: float) -> None:
        """Leave on the bus the real values that the plants give back most nearly as they got them."""
        values = self._bus.values
        start = values[self._reals]

        def residual(moves: Array) -> Array:
            offered = start + moves * size
            with contextlib.suppress(RunError):  # a trial beyond where the equations hold
                if (np.abs(moves) < _FAR_OFF).all():
                    return (self._answer(offered, time)[self._reals] - offered) / size
            return np.full(len(start), _FAR_OFF**2)

        best = np.zeros(len(start))
        # The plants' own answer is exact if none of these outputs follows an input after all.
        for moves in (best, residual(best)):
            if (np.abs(residual(moves)) <= _EXACT).all():
                values[self._reals] = start + moves * size
                return
        from scipy.optimize import root

        for method in ("hybr", "lm"):
            best = root(residual, best, method=method, tol=_EXACT).x
            if (np.abs(residual(best)) <= _GOOD_ENOUGH).all():
                break
        values[self._reals] = start + best * size

    def _answer(self, offered: Array, time: float) -> Array:
        """The row that the plants would write if their real inputs were `offered`. The bus stays as it is."""
        values = self._bus.values
        before = values.copy()
        try:
            values[self._reals] = offered
            self._exchange(time, is_trial=True)
            return values.copy()
        finally:
            values[:] = before

    def _exchange(self, time: float, is_trial: bool) -> None:
        for slot, inputs in [(slot, self._given(slot)) for slot in self.slots]:
            try:
                slot.write(slot.component.respond(inputs, is_trial))
            except RunError as error:
                raise LoopError(f"In an algebraic loop, {slot.failure(time, error)}") from error

    def _given(self, slot: Slot, with_inner: bool = True) -> dict[str, Any]:
        links = [link for link in self._known[slot] if with_inner or link not in self._inner[slot]]
        return _inputs(links, self._bus)

    def check_that_all_respond(self) -> None:
        """An FMU that heeds its inputs only in a step would close the loop a step late, without a word."""
        for slot in (slot for slot in self.slots if slot.component.may_need_a_step):
            causes = {name for names in slot.component.feedthrough.values() for name in names}
            if (links := [link for link in self._inner[slot] if link.name in causes]) and not self._responds(
                slot, links
            ):
                members = ", ".join(f"'{other.name}'" for other in self.slots)
                raise InputError(
                    f"The algebraic loop of {members} has no delay, and cannot be solved: the outputs of '{slot.name}' "
                    f'do not answer its inputs until it takes a step. Set its interface = "me" if it has that. '
                    + delay_advice(slot.name, links[0])
                )

    def _responds(self, slot: Slot, links: Sequence[Link]) -> bool:
        given = self._given(slot)

        def answer(inputs: dict[str, Any]) -> str:
            with np.printoptions(floatmode="unique", threshold=sys.maxsize):
                return repr(slot.component.respond(given | inputs, True))

        try:
            usual = answer({})
            return any(
                answer({link.name: other}) != usual for link in links for other in _others(link, given[link.name])
            )
        except RunError:
            return False
        finally:
            with contextlib.suppress(RunError):
                answer({})


def _others(link: Link, value: Any) -> list[Any]:
    port = link.port
    if port.dtype is not float:
        return [] if port.dtype is str else [1 - np.clip(value, 0, 1)]
    moves = [share * (np.abs(value) + (value == 0)) for share in (1e-3, -1e-3, 0.5, -0.5)]
    return [np.clip(value + move, -np.inf if port.min is None else port.min, port.max) for move in moves]
