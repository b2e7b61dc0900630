"""How far this member has read and committed each of its partitions."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

from prokf.bridge.broker import Message

Partition = tuple[str, int]


class Positions:
    def __init__(self) -> None:
        self.term = 0
        self.committed: dict[Partition, int | None] = {}
        """Of each assigned partition. None until the group has committed or read anything."""
        self.due: dict[Partition, int] = {}
        """What is done with, and not yet committed."""
        self._expected: dict[Partition, int | None] = {}
        self._revoked_in: dict[Partition, int] = {}

    def assign(self, partition: Partition, committed: int | None) -> None:
        self.committed[partition] = self._expected[partition] = committed

    def revoke(self, partitions: Iterable[Partition]) -> None:
        for partition in partitions:
            self._revoked_in[partition] = self.term
            for positions in (self.committed, self.due, self._expected):
                positions.pop(partition, None)
        self.term += 1

    def owns(self, message: Message) -> bool:
        return message.term > self._revoked_in.get(message.receipt[:2], -1)

    def note_done(self, messages: Sequence[Message]) -> None:
        for partition, last in {message.receipt[:2]: message for message in messages}.items():
            if self.owns(last):
                self.due[partition] = last.receipt[2] + 1

    def note_read(self, messages: Sequence[Message]) -> list[tuple[Partition, range]]:
        """Gives the offsets that were passed over."""
        read, gaps = defaultdict(list), []
        for message in messages:
            topic, number, offset = message.receipt
            read[topic, number].append(offset)
        for partition, offsets in read.items():
            if (expected := self._expected.get(partition)) is None:
                expected = self.committed[partition] = offsets[0]
            if offsets[-1] + 1 - expected != len(offsets):
                pairs = pairwise([expected - 1, *offsets])
                gaps += [(partition, range(a + 1, b)) for a, b in pairs if b > a + 1]
            self._expected[partition] = offsets[-1] + 1
        return gaps
