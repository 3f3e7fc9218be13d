"""The default rule: the persistent rule, and the one refit of an untuned model that misfits."""

from nisme_jax.kalman.gains import Prediction
from nisme_jax.kalman.nominal import Nominal, Pass
from nisme_jax.persistent.adequacy import is_adequate, is_coloured
from nisme_jax.persistent.cautions import require_defined
from nisme_jax.persistent.page import Page, explained
from nisme_jax.persistent.rule import PersistentRule
from nisme_jax.results.verdict import Progress


class RefittingRule(PersistentRule):
    """A tuned or learnt model is never refitted: its clean traces know better than this one."""

    def first_page(self, progress: Progress) -> Page:
        if self.stated.mismatch:
            return super().first_page(progress)
        page = self.opened(0, None)
        if not is_coloured(page):
            page = explained(page, progress)
            require_defined(page)
            if is_adequate(page):
                return page
        from nisme_jax.tuning.refit import note_on, refitted  # slow to import

        progress("Fitting the model's errors", 0, 1)
        trace = self.recording.window(0, page.catalogue.rows)
        self.problem = refitted(self.stated, trace)
        self.notes.append(note_on(self.stated, self.problem))
        return super().first_page(progress)

    def passes(self, page: Page) -> tuple[Pass, Pass]:
        """The health speaks of the user's model."""
        if self.problem is self.stated:
            return super().passes(page)
        n, first = len(self.stated.model.states), page.nominal.first
        mean, covariance = page.nominal.start
        start = Prediction(mean[:n], covariance[:n, :n])
        rows = range(first, first + page.catalogue.rows)
        nominal = Nominal(self.stated, self.recording, rows, start, page.found.is_held)
        ignored = page.explanation.screened.ignored
        return nominal.run(page.found.signals, ignored), nominal.run(None, ignored)
