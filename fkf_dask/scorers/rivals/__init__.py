"""The rivals: the screening methods that Mai and Zou (2015) compare their filter with.

Each is a block scorer for the same engine.
"""

import importlib

from fkf_dask.base.options import ScoreOptions
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.slicing.response import Response
from fkf_dask.slicing.schemes import Slicing


def scorer_for(options: ScoreOptions, response: Response, slicing: Slicing) -> BlockScorer:
    """Return the block scorer of the rival screening method that `options.method` names.

    Each method is the class `Scorer` in the module of its name.
    """
    module = importlib.import_module(f"{__name__}.{options.method}")
    return module.Scorer(options, response, slicing)
