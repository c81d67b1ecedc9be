"""The master algorithm: it owns time, and the loop."""

from collections.abc import Callable, Collection, Sequence
from time import perf_counter

import numpy as np

from cosim.components.base import Disturbance, Plant
from cosim.master.bus import Bus
from cosim.master.clock import Clock
from cosim.master.coupled_plants import CoupledPlants, initialise
from cosim.master.slot import Slot
from cosim.master.wiring import Wiring
from cosim.support.arrays import Array


class Master:
    def __init__(self, wiring: Wiring, clock: Clock, seed: int, gauss_seidel: bool) -> None:
        self.clock, self.bus = clock, Bus(wiring, clock, seed)
        self.stop_reason: str | None = None
        """Set by a component that asks to end the run."""
        self.slots = [Slot(member, self.bus) for member in wiring.order]
        """In the order of a step: disturbances, plants, controllers, supervisors."""
        self.plants = [slot for slot in self.slots if isinstance(slot.component, Plant)]
        self.looks_ahead = _feeders(wiring, self.plants) if gauss_seidel else set()
        self._wiring, by_name = wiring, {slot.name: slot for slot in self.slots}
        self._loops = [CoupledPlants([by_name[m.name] for m in loop], wiring, self.bus) for loop in wiring.loops]
        solved = [slot for loop in self._loops for slot in loop.slots]
        first = [slot for slot in self.slots if isinstance(slot.component, Disturbance | Plant) and slot not in solved]
        self.slots = [*first, *solved, *(slot for slot in self.slots if slot not in first and slot not in solved)]
        for loop in self._loops:
            loop.take_over_measuring()

    def start(self, first_row: Array | None = None) -> None:
        """Have the plants find their first states: from each other and the disturbances, or else from a logged row."""
        initialise(self.slots, self._wiring, self.bus, self.clock.time, first_row)
        for loop in self._loops:
            loop.check_that_all_respond()
        self.stop_reason = None  # whoever asked will ask again, at the first row

    def run(self, last_tick: int, record: Callable[[float, Array], None], between: Callable[[], None]) -> None:
        """The step loop, from the clock's tick. `record` gets each row, and `between` is called before each step."""
        clock = self.clock
        while True:
            between()
            self.compute(self.slots)
            record(clock.time, self.bus.values)
            if clock.tick >= last_tick or self.stop_reason is not None:
                return
            self.advance(self.plants)
            if self.stop_reason is not None:
                return

    def compute(self, slots: Sequence[Slot]) -> None:
        """Have each component that is due put its outputs on the bus."""
        tick, time = self.clock.tick, self.clock.time
        for slot in slots:
            if tick % slot.every == 0:
                start = perf_counter()
                try:
                    slot.compute(time)
                except (Exception, SystemExit) as error:
                    raise slot.failure(time, error) from error
                slot.seconds += perf_counter() - start

    def advance(self, plants: Sequence[Slot]) -> None:
        """Take each plant that is due one step on, with its inputs held, and then the clock."""
        tick, time = self.clock.tick, self.clock.time
        row = self.bus.values.copy() if self.looks_ahead else None
        for slot in plants:
            if tick % slot.every == 0:
                start = perf_counter()
                try:
                    slot.component.step(time, slot.read())
                    if slot in self.looks_ahead:
                        self._look_ahead(slot)
                except (Exception, SystemExit) as error:
                    raise slot.failure(time, error) from error
                slot.seconds += perf_counter() - start
        if row is not None:
            self.bus.values[:] = row
        if self.bus.has_delays:
            self.bus.hold_delayed()
        self.clock.set(tick + 1)

    def _look_ahead(self, slot: Slot) -> None:
        """Gauss-Seidel: show the plants after this one where it has got to. Its row is still to come."""
        tick, stop_reason = self.clock.tick, self.stop_reason
        self.clock.set(tick + slot.every)
        slot.measure(self.clock.time)
        self.clock.set(tick)
        self.stop_reason = stop_reason

    def replay(self, row: Array, slots: Sequence[Slot]) -> Array:
        """One step in which `slots` see a logged row, whatever they write. Returns the row with what they wrote."""
        values, written = self.bus.values, row.copy()
        for slot in slots:
            values[:] = row
            loop = next((loop for loop in self._loops if slot in loop.slots), None)
            if loop and self.clock.tick % slot.every == 0:
                loop.follow_log(slot)
            else:
                self.compute([slot])
            np.copyto(written, values, where=values != row)
        values[:] = row
        self.advance([slot for slot in self.plants if slot in slots])
        return written


def _feeders(wiring: Wiring, plants: Sequence[Slot]) -> Collection[Slot]:
    """The plants that a later one reads. One that is slower than a reader is left out: it would show the future."""
    feeders = set()
    for position, slot in enumerate(plants):
        later = plants[position + 1 :]
        readers = [r for r in later if any(link.signal.writer == slot.name for link in wiring.links[r.name])]
        if readers and all(slot.every <= reader.every for reader in readers):
            feeders.add(slot)
    return feeders
