"""What `If-Match` and `If-None-Match` ask of a resource before it is changed, as in RFC 9110."""

from typing import NamedTuple

from service.schemas.problems import PreconditionFailed


class Precondition(NamedTuple):
    """Each field holds its header's entity tags with their quotes, or `*`."""

    if_match: frozenset[str] | None = None
    if_none_match: frozenset[str] = frozenset()

    def check(self, what: str, etags: list[str] | None) -> None:
        """Refuse the request unless it allows a resource with these `etags`. None: it is absent."""
        current = set() if etags is None else {"*", *etags}
        if self.if_match is not None and not self.if_match & current:
            state = "does not exist" if etags is None else "has no such ETag"
            raise PreconditionFailed(
                f"If-Match does not hold, since {what} {state}. Nothing was changed. GET it again "
                "and send its ETag with the quotes, or leave out the header."
            )
        if current & {tag.removeprefix("W/") for tag in self.if_none_match}:
            raise PreconditionFailed(
                f"If-None-Match does not hold, since {what} exists. Nothing was changed. "
                "Leave out the header to change it."
            )


UNCONDITIONAL = Precondition()
