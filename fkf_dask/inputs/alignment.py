"""Decide which row of the response belongs to each row of the data.

`pair_rows` holds the rules, in the order that the manual gives. A *side* is the data or the
response, with its *keys*: the columns that may identify its rows (see `data.keys`). A covariate is
paired as a response is, and its `Role` changes only the words of the messages.
"""

from dataclasses import dataclass

import numpy as np

from fkf_dask.base.errors import InputError, counted, listed
from fkf_dask.base.messages import note, warn
from fkf_dask.data.keys import Side
from fkf_dask.inputs.id_mismatch import likely_cause
from fkf_dask.inputs.key_matches import KeyMatch, ranked_matches
from fkf_dask.slicing.response import Role

_IDS_SHOWN = 3  # How many ids a message gives as examples.


@dataclass(frozen=True)
class Pairing:
    """Which row of the response belongs to each row of the data, and how that was decided."""

    by: str  # "column", "index", "id", "row number" or "position"
    words: str  # How the rows were paired, in sentences for the user.
    #: For each row of the data, its row of the response, or -1. None if that is the same row.
    rows: np.ndarray | None = None
    #: The position of the feature that turned out to hold the ids, if one did.
    id_feature: int | None = None
    #: The name of the response's column that held the ids.
    response_key_name: str = ""


def pair_rows(
    data: Side, response: Side, match: str, role: Role, by_row_numbers: bool = True
) -> Pairing:
    """Pair the data's rows with the response's: by index, id, row number or position.

    `match` is the user's option: "auto", "id" or "position". Unless `by_row_numbers`, one side's
    row numbers are not matched with the other's ids. A doubtful pairing draws a warning, and an
    impossible one raises `InputError`.
    """
    # 1. What the user says wins. A side whose id column was named offers no other.
    if match == "position":
        return _pair_by_position(data, response, role, "Rows were paired by position, as asked.")
    # 2. Two pandas objects with equal indexes pair row by row, unless ids overrule row numbers.
    if (
        match == "auto"
        and _have_same_index(data, response)
        and not _ids_overrule_index(data, response, role)
    ):
        return _pair_by_index(data, response, role)
    # 3. Real ids on both sides are matched, in whichever columns they stand.
    # 4. Row numbers match only whole numbers, and only if one side's all lie among the other's.
    matches = ranked_matches(data, response, role)
    usable = [
        m for m in matches if m.can_pair_by_id or (by_row_numbers and m.can_pair_by_row_number)
    ]
    if match == "id" and not usable:
        usable = [m for m in matches if m.n_matched and m.both_declared]
    if usable:
        usable = _with_index_first(usable, response)
        doubt = _doubt_about_best_match(usable, data, response) if match == "auto" else None
        return _pair_by_match(usable[0], doubt)
    if match == "id" or (data.ids and response.ids):
        raise _no_shared_ids_error(data, response, role)
    # 5. Otherwise rows pair by position, with a warning if there is any reason for doubt.
    pairing = _pair_by_position(data, response, role, "Rows were paired by position.")
    if doubt := _doubt_about_position(data, response, role, matches):
        warn(
            f"Rows were paired by position, but {doubt}. If that is right, pass match 'position'."
            f"{role.match_caveat}"
        )
    return pairing


def _have_same_index(data: Side, response: Side) -> bool:
    """Return whether both sides have equal pandas indexes, and no id column overrides that.

    Only an id column that the user named in the response overrides it.
    """
    data_index = data.dataset.index
    response_index = response.dataset.index
    if data_index is None or response_index is None or response.ids_chosen:
        return False
    return data_index.names == response_index.names and data_index.equals(response_index)


def _ids_overrule_index(data: Side, response: Side, role: Role) -> bool:
    """Return whether a frame's index only numbers its rows, and both sides have columns of ids."""
    keys = [key for key in response.keys if not key.numbers_rows]
    if not keys or len(keys) == len(response.keys):
        return False
    if data.ids and response.ids:
        return True
    matches = ranked_matches(data, response, role)
    pairings = {match.rows.tobytes() for match in matches if match.outweighs_equal_indexes}
    # Columns of ranks may each be the other side's in another order, but they disagree on which.
    return len(pairings) == 1


def _with_index_first(usable: list[KeyMatch], response: Side) -> list[KeyMatch]:
    """Put first the match of a frame's index, if it pairs the rows as the best match does.

    A covariate or response whose values all differ is then not mistaken for the ids.
    """
    best = usable[0]
    if response.dataset.index is None or best.response_key.declared:
        return usable
    for match in usable:
        is_real_id = match.both_declared and not match.has_row_numbers
        if is_real_id and np.array_equal(match.rows, best.rows):
            return [match, *(other for other in usable if other is not match)]
    return usable


def _pair_by_index(data: Side, response: Side, role: Role) -> Pairing:
    """Return the row-by-row pairing of two sides whose pandas indexes are equal.

    Warn if the id column that the user named in the data would pair the rows differently.
    """
    if data.ids_chosen and data.ids and response.keys:
        match = KeyMatch(data.ids, response.keys[0], response_is_numbered=True, role=role)
        if match.n_matched == data.n_rows and not match.is_row_by_row:
            warn(
                f"X and {role.subject} have the same index, so they pair row by row. Matching "
                f"{match} would pair them differently: for that, pass match 'id'."
                f"{role.match_caveat}"
            )
    return Pairing(
        "index", f"Rows were paired one by one, as X and {role.subject} have the same index."
    )


def _pair_by_position(data: Side, response: Side, role: Role, description: str) -> Pairing:
    """Return the pairing of rows by position, or raise `InputError` if their numbers differ."""
    n, p = data.dataset.matrix.shape
    if response.n_rows != n and n and p:
        advice = f"Give one {role.value_noun} for each row, or sample ids on both sides."
        if response.n_rows == p and role.may_need_transposing:
            advice = "If features are in rows, pass --features-in-rows (features_in_rows=True)."
        raise InputError(
            f"{role.subject} has {counted(response.n_rows, 'value')} but X has "
            f"{counted(n, 'row')} and {counted(p, 'column')}. {advice}"
        )
    return Pairing("position", description)


def _doubt_about_position(
    data: Side, response: Side, role: Role, matches: list[KeyMatch]
) -> str | None:
    """Return a clause that says why pairing rows by position may be wrong, or None."""
    for match in matches:
        if match.fits_row_numbers and not match.is_row_by_row:
            return f"matching {match} would pair them differently"
    if any(match.is_row_by_row and match.fits_row_numbers for match in matches):
        return None
    for side, owner, other_owner in ((data, "data", role.noun), (response, role.noun, "data")):
        if key := side.ids:
            where = f" in {key}" if key.name else ""
            examples = listed(key.ids, _IDS_SHOWN)
            return f"the {owner} has ids ({examples}){where} that the {other_owner} lacks"
    for side, other_side, owner in ((data, response, "data"), (response, data, role.noun)):
        # In a response's sheet, any distinct whole numbers are more likely ids than not.
        for key in side.keys + side.feature_keys(other_side):
            if key.is_whole and not key.numbers_rows and (side is response or key.is_serial):
                return f"the {owner}'s column {key} may hold ids ({listed(key.ids, _IDS_SHOWN)})"
    if data.dataset.order_is_ours or response.dataset.order_is_ours:
        return "they come from several parts, which other readers may join in another order"
    return None


def _pair_by_match(match: KeyMatch, doubt: str | None) -> Pairing:
    """Return the pairing of rows that a match of two keys gives, and tell the user of it.

    That is a warning if rows are dropped or there is a `doubt`, and otherwise a note. Duplicate
    ids raise `InputError`, unless the keys agree row by row.
    """
    role = match.role
    for key, owner in ((match.data_key, "data"), (match.response_key, role.noun)):
        if len(key.duplicates) and not match.is_row_by_row:
            raise InputError(
                f"The {owner} has duplicate sample ids ({listed(key.duplicates)}), so rows cannot "
                f"be matched. Make them unique, or name another id_column.{role.id_column_caveat}"
            )
    by = "row number" if match.has_row_numbers else "id"
    description = f"Matched {counted(match.n_matched, 'sample')} by {by}"
    n_data_only, n_response_only = (size - match.n_matched for size in match.sizes)
    if n_data_only or n_response_only:
        description += (
            f"; dropped {n_data_only:,} without a {role.value_noun} and "
            f"{counted(n_response_only, role.value_noun)} without data"
        )
    description += "."
    if match.data_key.name or match.response_key.name:
        description += f" That compares {match}."
    if n_data_only or n_response_only or doubt:
        warn(" ".join(filter(None, [description, _describe_unmatched(match), doubt])))
    else:
        note(description)
    rows = None if match.is_row_by_row else match.rows
    return Pairing(by, description, rows, match.data_key.feature, match.response_key.name)


def _doubt_about_best_match(usable: list[KeyMatch], data: Side, response: Side) -> str | None:
    """Return sentences that say why the first of the `usable` matches may be wrong, or None."""
    best, *others = usable
    role = best.role
    say_which = (
        "Say which is meant, with match (--match) or id_column (--id-column)."
        f"{role.match_caveat}{role.id_column_caveat}"
    )
    if best.has_row_numbers and not best.is_row_by_row:
        return f"Row numbers are no ids, and by position rows would pair differently. {say_which}"
    if best.data_key.with_family or (best.has_same_name and not best.data_key.is_whole):
        return None
    if (
        data.ids
        and response.ids
        and best.data_key.is_whole
        and not (data.ids.is_whole or response.ids.is_whole)
    ):
        by_text = KeyMatch(data.ids, response.ids, response_is_numbered=False, role=role)
        return (
            f"Matching {by_text} pairs {by_text.n_matched:,} only. "
            f"{_describe_unmatched(by_text)} {say_which}"
        )
    if any(other.data_key.with_family for other in others):
        return "Their FIDs differ, so IID alone was used."
    for other in others:
        if best.is_rivalled_by(other):
            return f"Matching {other} would pair rows differently. {say_which}"
    if best.data_key.is_whole and not (
        best.both_declared or best.has_same_name or best.is_row_by_row
    ):
        return f"Those may be no ids, and by position rows would pair differently. {say_which}"
    return None


def _describe_unmatched(match: KeyMatch) -> str:
    """Return sentences that list a few of each side's unmatched ids, and the likely cause."""
    data_only = match.data_key.ids[match.rows < 0].tolist()
    response_only = np.delete(match.response_key.ids, match.rows[match.rows >= 0]).tolist()
    sentences = []
    for owner, ids in (("data", data_only), (match.role.noun, response_only)):
        if ids:
            full_stop = "." if len(ids) <= _IDS_SHOWN else ""  # A longer list ends in "...".
            sentences.append(f"Only in the {owner}: {listed(ids, _IDS_SHOWN)}{full_stop}")
    if data_only and response_only:
        cause = likely_cause(data_only, response_only)
        if cause:
            sentences.append(f"They seem to differ in {cause}. Spell them alike.")
    return " ".join(sentences)


def _no_shared_ids_error(data: Side, response: Side, role: Role) -> InputError:
    """Return the error for two sides that ought to pair by id, but have no id in common."""
    if data.ids is None or response.ids is None:
        owner = "data" if data.ids is None else role.noun
        return InputError(
            f"match is 'id', but the {owner} has no ids that the other shares. Name their column "
            "with id_column (--id-column), or drop match."
            f"{role.match_caveat}{role.id_column_caveat}"
        )
    match = KeyMatch(data.ids, response.ids, response_is_numbered=False, role=role)
    suspects = "the ids, id_column and features_in_rows" if role.may_need_transposing else "the ids"
    return InputError(
        f"The data's sample ids and the {role.noun}'s have none in common. "
        f"{_describe_unmatched(match)} Check {suspects}; to pair rows by position, pass match "
        f"'position' (--match position).{role.match_caveat}"
    )
