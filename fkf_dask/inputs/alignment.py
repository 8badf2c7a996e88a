"""Which response belongs to which row. `pair` is the rules, in the order that the manual gives."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from fkf_dask.base.errors import InputError, counted, listed
from fkf_dask.base.messages import note, warn
from fkf_dask.data.keys import Key, Side
from fkf_dask.inputs.id_mismatch import likely_cause
from fkf_dask.slicing.response import Role


@dataclass(frozen=True)
class Pairing:
    by: str  # "column", "index", "id", "row number" or "position"
    words: str
    #: For each row of the data, its row of the response, or -1. None if that is the same row.
    rows: np.ndarray | None = None
    #: The position of the feature that turned out to hold the ids, if one did.
    feature: int | None = None
    #: The name of the response's column that held them.
    key: str = ""


def pair(
    data: Side, response: Side, match: str, role: Role, by_row_numbers: bool = True
) -> Pairing:
    # 1. What the user says wins. A side whose id column was named offers no other.
    if match == "position":
        return _by_position(data, response, role, "Rows were paired by position, as asked.")
    # 2. Two pandas objects with equal indexes pair row by row.
    if match == "auto" and _same_index(data, response):
        return _by_index(data, response, role)
    # 3. Real ids on both sides are matched, in whichever columns they stand.
    # 4. Row numbers match only whole numbers, and only if one side's all lie among the other's.
    matches = _matches(data, response, role)
    possible = [m for m in matches if m.by_id or (by_row_numbers and m.by_row_number)]
    if match == "id":
        possible = possible or [m for m in matches if m.count and m.is_declared]
    if possible:
        doubt = _doubt_about(possible, data, response) if match == "auto" else None
        return _by_match(possible[0], doubt)
    if match == "id" or (data.ids and response.ids):
        raise _nothing_in_common(data, response, role)
    # 5. Otherwise rows pair by position, with a warning if there is any reason for doubt.
    pairing = _by_position(data, response, role, "Rows were paired by position.")
    if doubt := _doubt(data, response, role, matches):
        warn(
            f"Rows were paired by position, but {doubt}. If that is right, pass match 'position'."
            f"{role.match_caveat}"
        )
    return pairing


@dataclass(frozen=True, eq=False)
class _Match:
    """One way to read the two sides: a key of the data, against a key of the response."""

    ours: Key
    theirs: Key
    response_is_numbered: bool
    role: Role

    def __str__(self) -> str:
        return f"the data's {self.ours} with the {self.role.noun}'s {self.theirs}"

    @cached_property
    def rows(self) -> np.ndarray:
        ours, theirs = self.ours.values, self.theirs.values
        if ours.equals(theirs):
            return np.arange(len(ours))
        firsts = np.flatnonzero(~theirs.duplicated() & (theirs != ""))
        return np.r_[firsts, -1][theirs[firsts].get_indexer(ours)]

    @cached_property
    def count(self) -> int:
        return len(np.unique(self.rows[self.rows >= 0]))

    @cached_property
    def sizes(self) -> list[int]:
        return [len(key.values) for key in (self.ours, self.theirs)]

    @property
    def is_row_by_row(self) -> bool:
        return self.count == max(self.sizes) and bool((np.diff(self.rows) == 1).all())

    @property
    def is_mostly(self) -> bool:
        return 2 * self.count > min(self.sizes)

    @property
    def has_row_numbers(self) -> bool:
        return self.ours.numbers_rows or self.theirs.numbers_rows

    @property
    def is_declared(self) -> bool:
        return self.ours.declared and self.theirs.declared

    @property
    def are_namesakes(self) -> bool:
        return self.ours.name.casefold() == self.theirs.name.casefold() and not self.ours.is_unnamed

    @property
    def by_id(self) -> bool:
        return not self.has_row_numbers and (
            self.is_mostly or (self.is_declared and self.count > 0)
        )

    @property
    def fits_row_numbers(self) -> bool:
        one = self.ours.numbers_rows != self.theirs.numbers_rows
        return one and self.ours.is_whole and self.theirs.is_whole and self.count == min(self.sizes)

    @property
    def by_row_number(self) -> bool:
        """A column that merely fits is too little to reorder a side that has its own numbers."""
        stray = not self.ours.declared or (not self.theirs.declared and self.response_is_numbered)
        return self.fits_row_numbers and not stray

    @property
    def merit(self) -> tuple[int, ...]:
        """Text is better evidence than numbers, and the same name better than another."""
        whole = self.ours.is_whole and self.theirs.is_whole
        # An unnamed index of whole numbers is most often row numbers after a shuffle.
        shuffled = whole and (self.ours.is_unnamed or self.theirs.is_unnamed)
        return (
            self.is_mostly,
            self.ours.with_family,
            not (len(self.ours.repeats) or len(self.theirs.repeats)),
            not whole,
            self.are_namesakes and not self.has_row_numbers,
            not shuffled and not self.has_row_numbers,
            self.count == max(self.sizes),
            not self.has_row_numbers,
            self.count,
            -self.ours.is_filtered - self.theirs.is_filtered,
            self.ours.is_unnamed == self.theirs.is_unnamed,
            self.ours.declared + self.theirs.declared,
        )

    def is_rivalled_by(self, other: "_Match") -> bool:
        """Whether `other` pairs as many rows, differently, and on evidence as good."""
        firm = self.is_declared and not (self.theirs.is_unnamed and self.theirs.is_whole)
        weaker = (
            (firm and not other.is_declared)
            or (other.ours.is_whole and not self.ours.is_whole)
            or (self.are_namesakes and not other.are_namesakes)
            or (other.has_row_numbers and not self.theirs.is_unnamed)
        )
        return (
            not weaker and other.count >= self.count and not np.array_equal(other.rows, self.rows)
        )


def _matches(data: Side, response: Side, role: Role) -> list[_Match]:
    """Every way to read the two sides, best first."""
    numbered = any(key.numbers_rows for key in response.keys)

    def between(ours: list[Key], theirs: list[Key]) -> list[_Match]:
        found = [_Match(*keys, numbered, role) for keys in product(ours, theirs)]
        if data.family_key and response.family_key:
            found.append(_Match(data.family_key, response.family_key, numbered, role))
        return sorted(found, key=lambda match: match.merit, reverse=True)

    theirs = response.keys + response.feature_keys(data)
    matches = between(data.keys, theirs) if theirs else []
    if not theirs or (matches and matches[0].is_mostly and not matches[0].ours.is_whole):
        return matches  # Nothing among the features could do better.
    return between(data.keys + data.feature_keys(response), theirs)


def _same_index(data: Side, response: Side) -> bool:
    ours, theirs = data.dataset.index, response.dataset.index
    if ours is None or theirs is None or response.named:
        return False
    return ours.names == theirs.names and ours.equals(theirs)


def _by_index(data: Side, response: Side, role: Role) -> Pairing:
    if data.named and data.ids and response.keys:
        match = _Match(data.ids, response.keys[0], True, role)
        if match.count == data.n and not match.is_row_by_row:
            warn(
                f"X and {role.subject} have the same index, so they pair row by row. Matching "
                f"{match} would pair them differently: for that, pass match 'id'."
                f"{role.match_caveat}"
            )
    return Pairing(
        "index", f"Rows were paired one by one, as X and {role.subject} have the same index."
    )


def _by_position(data: Side, response: Side, role: Role, words: str) -> Pairing:
    n, p = data.dataset.matrix.shape
    if response.n != n and n and p:
        advice = f"Give one {role.value_noun} for each row, or sample ids on both sides."
        if response.n == p and role.may_need_transposing:
            advice = "If features are in rows, pass --features-in-rows (features_in_rows=True)."
        raise InputError(
            f"{role.subject} has {counted(response.n, 'value')} but X has {counted(n, 'row')} and "
            f"{counted(p, 'column')}. {advice}"
        )
    return Pairing("position", words)


def _doubt(data: Side, response: Side, role: Role, matches: list[_Match]) -> str | None:
    if other := next((m for m in matches if m.fits_row_numbers and not m.is_row_by_row), None):
        return f"matching {other} would pair them differently"
    if any(match.is_row_by_row and match.fits_row_numbers for match in matches):
        return None
    for side, owner, other_owner in ((data, "data", role.noun), (response, role.noun, "data")):
        if key := side.ids:
            where = f" in {key}" if key.name else ""
            return f"the {owner} has ids ({listed(key.ids, 3)}){where} that the {other_owner} lacks"
    for side, other_side, owner in ((data, response, "data"), (response, data, role.noun)):
        # In a response's sheet, any distinct whole numbers are more likely ids than not.
        for key in side.keys + side.feature_keys(other_side):
            if key.is_whole and not key.numbers_rows and (side is response or key.is_serial):
                return f"the {owner}'s column {key} may hold ids ({listed(key.ids, 3)})"
    if data.dataset.order_is_ours or response.dataset.order_is_ours:
        return "they come from several parts, which other readers may join in another order"
    return None


def _by_match(best: _Match, doubt: str | None) -> Pairing:
    for key, owner in ((best.ours, "data"), (best.theirs, best.role.noun)):
        if len(key.repeats) and not best.is_row_by_row:
            raise InputError(
                f"The {owner} has duplicate sample ids ({listed(key.repeats)}), so rows cannot be "
                f"matched. Make them unique, or name another id_column.{best.role.id_column_caveat}"
            )
    by = "row number" if best.has_row_numbers else "id"
    words = f"Matched {counted(best.count, 'sample')} by {by}"
    lacking = [size - best.count for size in best.sizes]
    if any(lacking):
        words += (
            f"; dropped {lacking[0]:,} without a {best.role.value_noun} and "
            f"{counted(lacking[1], best.role.value_noun)} without data"
        )
    words += f". That compares {best}." if best.ours.name or best.theirs.name else "."
    if any(lacking) or doubt:
        warn(" ".join(filter(None, [words, _unmatched(best), doubt])))
    else:
        note(words)
    rows = None if best.is_row_by_row else best.rows
    return Pairing(by, words, rows, best.ours.feature, best.theirs.name)


def _doubt_about(possible: list[_Match], data: Side, response: Side) -> str | None:
    best, *others = possible
    role = best.role
    say_which = (
        "Say which is meant, with match (--match) or id_column (--id-column)."
        f"{role.match_caveat}{role.id_column_caveat}"
    )
    if best.has_row_numbers and not best.is_row_by_row:
        return f"Row numbers are no ids, and by position rows would pair differently. {say_which}"
    if best.ours.with_family or (best.are_namesakes and not best.ours.is_whole):
        return None
    if (
        data.ids
        and response.ids
        and best.ours.is_whole
        and not (data.ids.is_whole or response.ids.is_whole)
    ):
        texts = _Match(data.ids, response.ids, False, role)
        return f"Matching {texts} pairs {texts.count:,} only. {_unmatched(texts)} {say_which}"
    if any(other.ours.with_family for other in others):
        return "Their FIDs differ, so IID alone was used."
    if rival := next(filter(best.is_rivalled_by, others), None):
        return f"Matching {rival} would pair rows differently. {say_which}"
    if best.ours.is_whole and not (best.is_declared or best.are_namesakes or best.is_row_by_row):
        return f"Those may be no ids, and by position rows would pair differently. {say_which}"
    return None


def _unmatched(match: _Match) -> str:
    """A few of each side's unmatched ids, and the likely cause."""
    ours = match.ours.ids[match.rows < 0].tolist()
    theirs = np.delete(match.theirs.ids, match.rows[match.rows >= 0]).tolist()
    shown = [
        f"Only in the {owner}: {listed(ids, 3)}{'.' * (len(ids) <= 3)}"
        for owner, ids in (("data", ours), (match.role.noun, theirs))
        if ids
    ]
    if ours and theirs and (cause := likely_cause(ours, theirs)):
        shown.append(f"They seem to differ in {cause}. Spell them alike.")
    return " ".join(shown)


def _nothing_in_common(data: Side, response: Side, role: Role) -> InputError:
    if data.ids is None or response.ids is None:
        owner = "data" if data.ids is None else role.noun
        return InputError(
            f"match is 'id', but the {owner} has no ids that the other shares. Name their column "
            "with id_column (--id-column), or drop match."
            f"{role.match_caveat}{role.id_column_caveat}"
        )
    suspects = "the ids, id_column and features_in_rows" if role.may_need_transposing else "the ids"
    return InputError(
        f"The data's sample ids and the {role.noun}'s have none in common. "
        f"{_unmatched(_Match(data.ids, response.ids, False, role))} Check {suspects}; to pair "
        f"rows by position, pass match 'position' (--match position).{role.match_caveat}"
    )
