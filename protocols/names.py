"""Makes channel names unique, because a file may use the same name twice."""

from collections import Counter
from collections.abc import Sequence


def made_unique(names: Sequence[str]) -> list[str]:
    """A name's first use stays as it is; later ones become "name (2)", "name (3)" and so on."""
    taken = set(names)
    uses: Counter[str] = Counter()
    result = []
    for name in names:
        uses[name] += 1
        unique = name
        if uses[name] > 1:
            while (unique := f"{name} ({uses[name]})") in taken:
                uses[name] += 1
            taken.add(unique)
        result.append(unique)
    return result
