"""Make what one line lacks: each product asks for those before it, and only if it is stale."""

import itertools
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import xarray as xr

import dmoflow
from dmoflow._support.errors import warn
from dmoflow._support.paths import shown
from dmoflow.pipeline.order import check_order, state_of
from dmoflow.pipeline.preflight import apply_step, blaming, given_velocity, read_files, rehearse
from dmoflow.pipeline.products import Product, Products, exists, write_file, write_json
from dmoflow.pipeline.progress import Progress
from dmoflow.pipeline.record import Record
from dmoflow.survey.lock import BusyError, output_lock
from dmoflow.survey.storage import get, get_json, remove
from dmoflow.survey.store import open_survey
from dmoflow.survey.write import write_survey
from dmoflow.velocity.model import Velocity


class Execution:
    """One run of one line."""

    def __init__(self, products: Products, record: Record, force: bool) -> None:
        self.line, self.products, self.record, self.force = products.line, products, record, force
        self._surveys: dict[int, xr.Dataset] = {}
        self._velocity: Velocity | None = None
        self._tried = False

    def make_all(self) -> None:
        """Bring every product up to date."""
        products = self.products
        if (products.saves or products.table) and not products.is_fresh(products.output):
            fresh = (index + 1 for index, save in products.saves.items() if products.is_fresh(save))
            start = max(fresh, default=0)
            self._try_steps(self._survey(start), start)
        for index, save in products.saves.items():
            self._write(save, index + 1)
        self._write(products.output, len(self.line.steps))
        if products.table is not None and not products.is_current(products.table):
            self._model()
        if products.report is not None and not products.is_fresh(products.report):
            self._report(products.report)

    def _survey(self, count: int) -> xr.Dataset:
        """Return the data after `count` steps, from the last store on the way."""
        save = self.products.saves.get(count - 1)
        if save is not None and self.products.is_fresh(store := self.products.store_of(save)):
            return open_survey(store.path)
        if count not in self._surveys:
            self._surveys[count] = self._after(count - 1) if count else self._source()
        return self._surveys[count]

    def _after(self, index: int) -> xr.Dataset:
        velocity = self._model() if self.line.steps[index].needs_velocity else None
        return apply_step(self.line, index, self._survey(index), velocity)

    def _source(self) -> xr.Dataset:
        line, product = self.line, self.products.ingested
        if product is None:
            return open_survey(line.inputs[0])
        files = (
            f"{len(line.inputs)} files as one line" if line.inputs[1:] else shown(line.inputs[0])
        )
        with _turn(product.path, self.record.progress):
            if not self._reuses(product, "ingest"):
                with self._making(product, "ingest", files):
                    self._ingest(product)
        return open_survey(product.path)

    def _ingest(self, product: Product) -> None:
        from dmoflow.survey.ingest import choices, describe

        survey = read_files(self.line)
        for text in describe(choices(survey) or {}):
            self.record.progress.note(f"  {text}")
        check_order(self.line.pipeline, state_of(survey))
        self._try_steps(survey, 0)
        write_survey(survey, product.path, fingerprint=product.fingerprint, force=self.force)

    def _try_steps(self, survey: xr.Dataset, start: int) -> None:
        """Let each step refuse its parameters before anything is written or inverted."""
        if not self._tried:
            with warnings.catch_warnings(action="ignore"):
                rehearse(self.line, survey, start)
            self._tried = True

    def _model(self) -> Velocity | None:
        """Return the pipeline's velocity; None leaves each step to use the data's own."""
        plan, first = self.line.velocity, self.line.pipeline.first_velocity_step
        if self._velocity is not None or plan is None or first is None:
            return self._velocity
        if self.products.estimated is None:
            velocity = given_velocity(self.line, self._survey(first))
        else:
            estimate = partial(dmoflow.estimate_velocity, **plan.estimate or {})
            velocity = self._inverted(self.products.estimated, "estimate", estimate, first)
        if self.products.refined is not None:
            refine = partial(dmoflow.refine_velocity, velocity=velocity, **plan.refine or {})
            velocity = self._inverted(self.products.refined, "refine", refine, first)
        self._velocity = velocity
        if self.products.table is not None:
            self._save_table(self.products.table)
        return velocity

    def _inverted(
        self, product: Product, name: str, invert: Callable[[xr.Dataset], Velocity], index: int
    ) -> Velocity:
        if not self._reuses(product, name):
            data, detail = self._survey(index), f"velocity, before {self.line.steps[index].name}"
            with self._making(product, name, detail), blaming(self.line, ("velocity", name)):
                write_json(product.path, invert(data).to_dict())
        # Read back even when it is new, so that a resumed run has the very same model.
        return Velocity(**get_json(product.path) or {})

    def _reuses(self, product: Product, name: str) -> bool:
        if fresh := self.products.is_fresh(product):
            self.record.reuse(name, self.products.warnings_of(product))
        return fresh

    @contextmanager
    def _making(self, product: Product, name: str, detail: str) -> Iterator[None]:
        earlier = len(self.record.warnings)
        with self.record.stage(name, detail):
            yield
        self.products.note_made(product, self.record.warnings[earlier:])

    def _save_table(self, table: Product) -> None:
        products = self.products
        if products.is_current(table):
            products.warn_of_edits()
            return
        if exists(table.path) and not products.is_untouched(table.path):
            kept = f"{table.path.removesuffix('.csv')}.edited-{time.strftime('%Y%m%d-%H%M%S')}.csv"
            write_file(kept, get(table.path))
            remove(table.path)
            warn(f"{shown(table.path)} had been edited. The edited table is now {shown(kept)}.")
        dmoflow.write_velocity(self._velocity, table.path)
        products.note_made(table, [])

    def _write(self, product: Product, count: int) -> None:
        """Compute the data after `count` steps into a store, and export that if need be."""
        if self._reuses(product, os.path.basename(shown(product.path))):
            return
        store = self.products.store_of(product)
        if not self.products.is_fresh(store):
            survey = self._survey(count)
            start = max((i + 1 for i in self.products.saves if i + 1 < count), default=0)
            names = [step.name for step in self.line.steps[start:count] if step.name != "save"]
            with self.record.stage(
                "process", f"{', '.join(names) or 'copy'} -> {shown(product.path)}"
            ):
                written = write_survey(
                    survey, store.path, fingerprint=store.fingerprint, force=self.force
                )
            self.record.count_tiles(written.encoding["tiles"])
            self.products.note_made(store, self.record.warnings)
        if store != product:
            with self.record.stage("export", shown(product.path)), output_lock(product.path):
                dmoflow.export(open_survey(store.path), product.path)
            self.products.note_made(product, self.record.warnings)

    def _report(self, report: Product) -> None:
        first, last = self.line.pipeline.first_velocity_step, len(self.line.steps)
        store = self.products.store_of(self.products.output)
        result = open_survey(store.path) if self.products.is_fresh(store) else self._survey(last)
        before, velocity = self._survey(first or 0), self._model()
        with self.record.stage("report", shown(report.path)), blaming(self.line, ("report",)):
            dmoflow.report(
                result,
                report.path,
                before=before if "offset" in before.dims else None,
                velocity=velocity,
                record=self.record.as_dict("done"),
            )
        self.products.note_made(report, [])


@contextmanager
def _turn(store: str, progress: Progress) -> Iterator[None]:
    """Hold the lock of a store that other pipelines share, waiting while one of them makes it."""
    with ExitStack() as stack:
        for attempt in itertools.count():
            try:
                stack.enter_context(output_lock(store))
                break
            except BusyError:
                if not attempt:
                    progress.note("Another run is ingesting this input. Waiting for it.")
                time.sleep(1)
        yield
