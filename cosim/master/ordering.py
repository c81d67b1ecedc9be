"""The order in which components run, and the loops that allow none."""

import graphlib
import itertools
from collections.abc import Mapping, Sequence

from cosim.components.base import Plant
from cosim.components.ports import Link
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
                    + _delay(member.name, link)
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


def check_feedthrough(members: Sequence[Member], links: Links, faults: list[str]) -> None:
    """Plants whose outputs follow each other's at once have no value that a step could start from."""
    graph: dict[str, dict[str, tuple[str, Link]]] = {}
    for member in members:
        if isinstance(member.component, Plant):
            direct = {link.name: link for link in links[member.name] if link.signal.writer and not link.port.delayed}
            for output, inputs in member.component.feedthrough.items():
                causes = (direct[name] for name in inputs if name in direct)
                graph[member.signal_name(output)] = {link.origin.name: (member.name, link) for link in causes}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1]
        hops = [graph[b][a] for a, b in itertools.pairwise(cycle)]
        path = f"'{hops[-1][0]}'" + "".join(f" -({link.origin.name})-> '{reader}'" for reader, link in hops)
        faults.append(_loop(path, *hops[0]))


def _loop(path: str, reader: str, link: Link) -> str:
    return f"An algebraic loop has no delay: {path}. {_delay(reader, link)}"


def _delay(reader: str, link: Link) -> str:
    renamed = "" if link.name == link.origin.name else f'signal = "{link.origin.name}", '
    return f"To read the step before, give '{reader}' the key bind.\"{link.name}\" = {{ {renamed}delayed = true }}."
