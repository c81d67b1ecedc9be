"""The order in which components run, the loops that allow none, and the outputs that come a step late."""

import graphlib
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import cast

from cosim.components.base import Disturbance, Plant
from cosim.components.ports import Link
from cosim.components.solvable import SolvablePlant
from cosim.master.members import Member

Links = Mapping[str, Sequence[Link]]


def execution_order(members: Sequence[Member], links: Links, faults: list[str]) -> list[Member]:
    """By stage, and within a stage each reader after its writers. A plant reads last, so it waits for none."""
    by_name = {member.name: member for member in members}
    graph: dict[str, dict[str, Link]] = {name: {} for name in by_name}
    for member in members:
        for link in links[member.name]:
            writer = by_name.get(link.signal.writer)
            if writer is None or link.port.delayed or isinstance(member.component, Plant):
                continue
            if writer.stage > member.stage:
                faults.append(
                    f"'{member.name}' reads '{link.origin.name}', which '{writer.name}' writes later in the step. "
                    + delay_advice(member.name, link)
                )
            elif writer.stage == member.stage:
                graph[member.name][writer.name] = link
    try:
        names = list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        path = "".join(f"'{a}' -({graph[b][a].origin.name})-> " for a, b in itertools.pairwise(cycle))
        faults.append(_loop(f"{path}'{cycle[-1]}'", cycle[1], graph[cycle[1]][cycle[0]]))
        return list(members)
    return sorted((by_name[name] for name in names), key=lambda member: member.stage)


def algebraic_loops(members: Sequence[Member], links: Links, faults: list[str]) -> list[list[Member]]:
    """The groups of plants whose outputs follow each other's at once. Each group must be solved as one."""
    plants = {member.name: member for member in members if isinstance(member.component, Plant)}
    direct = {name: {link.name: link for link in links[name] if _is_direct(link)} for name in plants}
    graph: dict[str, dict[str, tuple[str, Link]]] = {}
    for name, member in plants.items():
        for output, inputs in cast(Plant, member.component).feedthrough.items():
            causes = (direct[name][port] for port in inputs if port in direct[name])
            graph[member.signal_name(output)] = {link.origin.name: (name, link) for link in causes}
    if not _a_cycle(graph):
        return []
    solved: set[str] = set()
    for signals in circles(graph):
        inner = {
            name: {cause: hop for cause, hop in graph.get(name, {}).items() if cause in signals} for name in signals
        }
        if cycle := _a_cycle(inner):
            own = [plants[reader] for hops in inner.values() for reader, _ in hops.values()]
            if all(isinstance(m.component, SolvablePlant) and m.every == own[0].every for m in own):
                solved |= {member.name for member in own}
            else:
                hops = [graph[b][a] for a, b in itertools.pairwise(cycle)]
                path = f"'{hops[-1][0]}'" + "".join(f" -({link.origin.name})-> '{reader}'" for reader, link in hops)
                faults.append(f"{_loop(path, *hops[0])} Only a loop of FMUs with the same step can be solved.")
    feeders = {
        name: {
            w for link in direct[name].values() if (w := link.origin.writer) in solved and plants[w].every == m.every
        }
        for name, m in plants.items()
        if name in solved
    }
    return [[plants[name] for name in group] for group in circles(feeders)]


def _is_direct(link: Link) -> bool:
    return bool(link.signal.writer) and not link.port.delayed


def _a_cycle(graph: Mapping[str, Collection[str]]) -> list[str]:
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return list(error.args[1])
    return []


def circles(graph: Mapping[str, Collection[str]]) -> list[list[str]]:
    """The nodes in groups that all depend on each other, each group after those that it depends on."""
    needs: dict[str, set[str]] = {}
    for node in graph:
        needs[node], todo = {node}, [node]
        while todo:
            new = {other for other in graph[todo.pop()] if other in graph} - needs[node]
            needs[node] |= new
            todo += new
    groups: dict[frozenset[str], list[str]] = {}
    for node in sorted(graph, key=lambda node: len(needs[node])):
        groups.setdefault(frozenset(needs[node]), []).append(node)
    return list(groups.values())


def lags(members: Sequence[Member], links: Links, loops: Sequence[Sequence[Member]]) -> dict[str, int]:
    """The signals that show what a step did only at its end, with the ticks of that step.

    A plant is measured before its new inputs reach it, so these are its means and its feed-through outputs. A loop is
    solved on the inputs of its own row, unless a controller has yet to write one.
    """
    found: dict[str, int] = {}
    later = {member.name for member in members if not isinstance(member.component, Plant | Disturbance)}

    def following(member: Member, is_late: Callable[[Link], bool]) -> list[str]:
        late = {link.name for link in links[member.name] if link.signal.writer and is_late(link)}
        return [name for name, inputs in cast(Plant, member.component).feedthrough.items() if late & set(inputs)]

    def is_to_come(link: Link) -> bool:
        return link.port.delayed or link.signal.writer in later

    on_time = {m.name for loop in loops if not any(following(m, is_to_come) for m in loop) for m in loop}
    for member in (member for member in members if isinstance(member.component, Plant)):
        outputs = [] if member.name in on_time else following(member, lambda link: True)
        outputs += member.component.means if isinstance(member.component, SolvablePlant) else ()
        found |= {member.signal_name(output): member.every for output in outputs}
    return found


def _loop(path: str, reader: str, link: Link) -> str:
    return f"An algebraic loop has no delay: {path}. {delay_advice(reader, link)}"


def delay_advice(reader: str, link: Link) -> str:
    renamed = "" if link.name == link.origin.name else f'signal = "{link.origin.name}", '
    return f"To read the step before, give '{reader}' the key bind.\"{link.name}\" = {{ {renamed}delayed = true }}."
