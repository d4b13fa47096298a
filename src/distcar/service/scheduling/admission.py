"""Which queued job starts next."""

from collections import Counter
from collections.abc import Collection, Iterable

from distcar.service.state.store import Ticket

# Of one core's time, as estimated at submission.
SMALL_JOB_SECONDS = 30.0


def next_to_start(
    queued: Iterable[Ticket], running: Collection[Ticket], slots: int, memory_bytes: int
) -> Ticket | None:
    """The client with the fewest jobs running goes first, then the job that would end first had it started at once.

    So a short job overtakes a long one, but only for as long as the long one would take. Large jobs leave one slot
    for small ones, and start only when their memory is free.
    """
    if len(running) >= slots:
        return None
    large = [ticket for ticket in running if not _is_small(ticket)]
    free_bytes = memory_bytes - sum(ticket.estimated_bytes for ticket in running)
    owners = Counter(ticket.owner for ticket in running)
    large_may_start = len(large) < max(slots - 1, 1)
    for ticket in sorted(queued, key=lambda ticket: (owners[ticket.owner], ticket.created + ticket.estimated_seconds)):
        fits = ticket.estimated_bytes <= free_bytes
        if _is_small(ticket):
            if fits or len(large) == len(running):
                return ticket
        elif large_may_start:
            if fits or not large:
                return ticket
            # Later large jobs must not keep taking the memory that this one waits for.
            large_may_start = False
    return None


def _is_small(ticket: Ticket) -> bool:
    return ticket.estimated_seconds <= SMALL_JOB_SECONDS
