"""The sets of nodes, or of elements, of an Abaqus deck."""

import re
from collections.abc import Iterator

import numpy as np

from hvi_dolfinx.meshing.memory import require_room_to_read
from hvi_dolfinx.meshing.readers.abaqus_deck import Card
from hvi_dolfinx.meshing.readers.abaqus_parts import Labels

_LABEL = re.compile(r"[0-9]{1,18}")
_MOST_WARNINGS = 5
_NOTHING = np.empty(0, np.int64)


class Sets:
    """Named sets of the nodes or the elements of all instances, which are numbered in one sequence.

    Labels and names belong to an instance, and the deck's own have the instance "". Letter case is ignored.

    Args:
        kind: "node" or "element", for messages.

    Attributes:
        count: The number of nodes or elements so far.
    """

    def __init__(self, kind: str) -> None:
        self.count = 0
        self._kind = kind
        self._labels: dict[str, tuple[Labels, int]] = {}  # with the number of the instance's first
        self._members: dict[tuple[str, str], np.ndarray] = {}
        self._spellings: dict[tuple[str, str], tuple[str, str]] = {}
        self._size = 0
        self._skipped: dict[str, list[int]] = {}  # by instance, the labels of springs and masses
        self._undefined: dict[tuple[str, str], str] = {}  # the warning about a set, or about a label
        self._found: set[tuple[str, str]] = set()  # those that other cards refer to

    def register(self, instance: str, cards: list[tuple[Card, np.ndarray]], parameter: str) -> Labels:
        """Number the nodes or the elements of an instance, and return their labels.

        Args:
            instance: Its name.
            cards: The cards that define them, each with its labels.
            parameter: The one by which such a card puts them in a set.
        """
        labels = Labels(np.concatenate([_NOTHING, *(each for _, each in cards)]))
        if len(repeated := labels.repeated()):
            raise cards[-1][0].error(f"the {self._kind} {repeated[0]} is defined twice")
        self._labels[instance.upper()] = (labels, self.count)
        for card, each in cards:
            if card.parameters.get(parameter):
                self.add(instance, card.parameters[parameter], self.count + np.arange(len(each)))
            self.count += len(each)
        return labels

    def skip(self, instance: str, card: Card) -> None:
        """Note the labels of a card whose elements are not read, which sets may list all the same."""
        labels = [int(record[0]) for record in card.records() if _LABEL.fullmatch(record[0])]
        self._skipped.setdefault(instance.upper(), []).extend(labels)
        if card.parameters.get("ELSET"):
            self.add(instance, card.parameters["ELSET"], _NOTHING)

    def add(self, instance: str, name: str, members: np.ndarray) -> None:
        """Put members in a set, which is made if it is new."""
        key = (instance.upper(), name.upper())
        self._spellings.setdefault(key, (instance, name))
        self._members[key] = np.union1d(self._members.get(key, _NOTHING), members)
        self._size += len(members)
        require_room_to_read(self._size / 10)  # a short line can repeat a large set

    def read(self, card: Card, instance: str) -> None:
        """Add what an `*NSET` or an `*ELSET` of this instance lists."""
        source = card.parameters.get("INSTANCE", instance)
        if source.upper() not in self._labels:
            raise card.error(f"there is no instance {source}")
        if "GENERATE" in card.parameters:
            parts = [self._generated(record, source, card) for record in card.records()]
        else:
            fields = [each for record in card.records() for each in record]
            labels = np.array([each for each in fields if _LABEL.fullmatch(each)], np.int64)
            names = {each for each in fields if not _LABEL.fullmatch(each)}
            key = (instance.upper(), card.required(card.keyword).upper())
            parts = [self._numbers(labels, source, card, key)]
            parts += [self.find(name, source, card) for name in names]
        self.add(instance, card.required(card.keyword), np.concatenate([_NOTHING, *parts]))

    def find(self, member: str, instance: str, card: Card) -> np.ndarray:
        """The numbers of a label or a set as `card` names it: that of `instance`, or `Other.member`."""
        prefix, _, rest = member.partition(".")
        key = (instance.upper(), member.upper())
        self._found.add(key)
        if key in self._members:
            return self._members[key]
        if _LABEL.fullmatch(member):
            return self._numbers(np.array([int(member)]), instance, card, key)
        if rest and prefix.upper() in self._labels:
            return self.find(rest, prefix, card)
        raise card.error(f"there is no {self._kind} set {member[:80]} above this line")

    def all(self) -> Iterator[tuple[str, str, np.ndarray]]:
        """Each set's instance, its name as first spelt, and its sorted members."""
        for key, members in self._members.items():
            yield *self._spellings[key], members

    def warnings(self) -> list[str]:
        """About the first few sets and surfaces that are smaller than they were written.

        An empty set that nothing refers to does no harm, and Gmsh writes one for each group of points.
        """
        return [
            warning
            for key, warning in self._undefined.items()
            if key in self._found or len(self._members[key])
        ][:_MOST_WARNINGS]

    def _numbers(self, labels: np.ndarray, instance: str, card: Card, key: tuple[str, str]) -> np.ndarray:
        """The numbers of the labels that are defined. Any other leaves a warning under `key`."""
        known, first = self._labels[instance.upper()]
        positions = known.positions(labels)
        missing = labels[positions < 0]
        if len(missing) and len(missing := np.setdiff1d(missing, self._skipped.get(instance.upper(), []))):
            name = card.parameters.get(card.keyword) or card.parameters.get("NAME")
            self._undefined[key] = (
                f"{card.place}: {name} lists the {self._kind} {missing[0]}, which is not defined. It is "
                "left out, so a side or a region may be smaller than was meant"
            )
        return first + positions[positions >= 0]

    def _generated(self, record: list[str], instance: str, card: Card) -> np.ndarray:
        if len(record) not in (2, 3) or not all(map(_LABEL.fullmatch, record)) or not int(record[-1]):
            raise card.error("a line of GENERATE has the first label, the last one, and perhaps the step")
        low, high, step = (int(each) for each in [*record, "1"][:3])
        known, first = self._labels[instance.upper()]
        inside = (low <= known.labels) & (known.labels <= high) & ((known.labels - low) % step == 0)
        return first + np.flatnonzero(inside)
