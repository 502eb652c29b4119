"""`Run`: a run file that can also add up its ledger."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simulator.accounting.cover import Cover, cover
from simulator.accounting.spending import (
    GuaranteeTerms,
    basis_figures,
    spending,
    stated_delta,
    terms_of,
)
from simulator.privacy.ledger import Spent
from simulator.store.opening import opening
from simulator.store.run_file import RunFile

if TYPE_CHECKING:
    import pandas as pd


class Run(RunFile):
    """A run file, open for reading. `run` and `open_run` give one; close it, or use ``with``.

    Attributes
    ----------
    path : pathlib.Path
    name : str
        The scenario's name.
    steps : int
        How many steps the file holds.
    nodes, lines, customers : tuple of str
        The names of the series' columns. `customers` are those with a column in the ledger.
    complete : bool
        False only for the saved steps of an unfinished run.
    stopped : str
        Why a budget or Python code ended the run early, or "".
    currency : str
        That of every price and cost, such as "$" or "EUR".
    settings : dict
        What is public of the scenario: its mechanism, privacy terms, batteries, events and budgets.
    axis : TimeAxis
        `start` in seconds since 1970, `step_seconds`, `steps` and `timezone`.
    hdf5 : h5py.File
        The file itself.
    """

    def privacy(
        self, delta: float | None = None, window: int | str | None = None
    ) -> "pd.DataFrame":
        """Each customer's guarantee over the run, or over its worst window.

        For the paper's mechanisms the figures cover the customer's own active flow only.
        `privacy_statement` has the other observers.

        Parameters
        ----------
        delta : float, optional
            The δ at which to give ε. The default is the scenario's.
        window : int or str, optional
            A number of steps, or a duration such as "1d".

        Returns
        -------
        pandas.DataFrame
            A row for each customer, with the figures that ``dpopf privacy --json`` gives.
            ``guaranteed`` says whether (``epsilon``, ``delta_total``) holds, and ``basis`` whether
            it is proved. A battery rule with periods has no ε. Its guarantee is for the
            ``covered_share`` of the time, the ``covered_days_share`` of local days and the
            ``covered_energy_share`` of the energy used, always over the whole run.
        """
        import pandas as pd

        self.require_open()
        delta = stated_delta(self) if delta is None else delta
        terms, covers = terms_of(self), cover(self)

        def row(spent: Spent, terms: GuaranteeTerms, cover: Cover | None) -> dict[str, Any]:
            figures = spent.statement(delta, terms.claim_refuted)
            basis = basis_figures(self.kind.guarantee, figures, cover)
            return figures | terms.figures() | basis

        rows = [row(one, terms[n], covers.get(n)) for n, one in spending(self, window).items()]
        columns = list(rows[0] if rows else row(Spent(), GuaranteeTerms(), None))
        return pd.DataFrame(rows, pd.Index(self.customers, name="customer"), columns)


RunSource = Run | str | os.PathLike[str]


def open_run(path: str | os.PathLike[str], *, partial: bool = False) -> Run:
    """Open a run file of this release or of an earlier one.

    Parameters
    ----------
    path : str or path-like
        The HDF5 file that `run` wrote.
    partial : bool
        Open the steps that an unfinished run has saved so far.

    Returns
    -------
    Run
    """
    with opening(Path(path), partial) as file:
        return Run(Path(path), file)


@contextmanager
def opened(run: RunSource) -> Iterator[Run]:
    """The run, which is closed afterwards only if it was given as a path."""
    if isinstance(run, Run):
        run.require_open()
        yield run
    else:
        with open_run(run) as source:
            yield source
