"""Which of a file's arrays of cell data numbers the groups."""

import re
from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np

from ...parallel import anywhere
from ..raw import Block, RawMesh

_LIKELY = "physical|tag|mark|region|material|subdomain|name_to_read|entity|ref|group|boundar"
_NOT_TAGS = "geometrical|ghost|original|partition|rank|global|:num"


def apply_tags(
    raw: RawMesh,
    blocks: list[Block],
    arrays: dict[str, list[Any]],
    tags: str | None,
    comm: MPI.Comm = MPI.COMM_SELF,
) -> str | None:
    """Group the blocks by the array ``tags``, or by the likeliest. Each has a part for each block.

    Returns the name of the array. Collective, if the ranks of ``comm`` hold shares of the rows.
    """

    def everywhere(flags: Iterable[object]) -> bool:
        return not anywhere(comm, not all(flags))

    whole = {
        name: [np.ravel(part).astype(np.int64) for part in parts]
        for name, parts in arrays.items()
        if everywhere(np.size(p) == len(p) and np.array_equal(p, np.round(p)) for p in parts)
    }
    if tags is None:
        usable = [name for name in whole if not re.search(_NOT_TAGS, name, re.I)]
        likely = [x for word in _LIKELY.split("|") for x in usable if word in x.lower()]
        if (tags := next(iter(likely + usable), None)) is None:
            return None
        rivals = [
            x
            for x in likely or usable
            if not everywhere(map(np.array_equal, whole[x], whole[tags]))
        ]
        if rivals and "physical" not in tags:
            raw.notes.append(several(tags, rivals[0]))
    elif tags not in whole:
        raise ValueError(f"it has no whole-number cell data named {tags!r}, only {list(whole)}")
    # meshio stores sets as one array that is named after all of them, with -1 for no set.
    values, names = (
        np.unique(np.concatenate(comm.allgather(np.unique(np.concatenate(whole[tags]))))),
        tags.split("-"),
    )
    joins_sets = len(names) > 1 or (-1 in values and not re.search(_LIKELY, tags, re.I))
    joins_sets = joins_sets and set(values.tolist()) <= set(range(-1, len(names)))
    ungrouped = -1 if joins_sets else 0 if "physical" in tags else None
    for block, part in zip(blocks, whole[tags], strict=True):
        if anywhere(comm, len(part) != len(block.nodes)):
            raise ValueError(f"its array {tags!r} does not have one value for each cell")
        block.tag(part, dict(enumerate(names)) if joins_sets else {}, ungrouped)
        everyones = (x for groups in comm.allgather(list(block.groups)) for x in groups)
        block.groups = {x: block.groups.get(x, part[:0]) for x in everyones}
    return tags


def several(chosen: str, other: str) -> str:
    """The note for an array that was chosen by its name or its place."""
    return f"its groups are those of the array {chosen!r}, and not of {other!r}. Choose with tags"
