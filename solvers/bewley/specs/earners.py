"""Households with an income process and the blocks that any saver may have, whatever their assets."""

from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.markov.chains import Chain
from bewley.numerics.theory.budget import Budget, LaborSupply
from bewley.numerics.theory.tails import escape_rate
from bewley.specs.base import FormulaSource, Number, NumberOrFormula, evaluate, fault
from bewley.specs.blocks import Death, Labor, LifeCycle, Tax
from bewley.specs.processes import ProcessSpec
from bewley.specs.spec import Spec
from bewley.specs.utility import EpsteinZin, SaverUtilitySpec, curvature

UNSTABLE = "'explicit' steps are not stable with these blocks. Leave it out."


class EarnerSpec(Spec):
    process_field: ClassVar = "income"
    tastes: ClassVar[tuple[str, ...]] = (*Spec.tastes, "labor.frisch", "labor.weight", "death.rate")

    rho: NumberOrFormula | None = None  # type: ignore[assignment]
    """The discount rate: a number, or a formula in `z`."""
    utility: SaverUtilitySpec
    income: ProcessSpec
    borrowing_limit: Number = 0.0
    """The lowest (liquid) wealth, so a negative limit allows debt."""
    labor: Labor | None = None
    tax: Tax | None = None
    transfer: FormulaSource | None = None
    """Added to (liquid) income: a formula in the states, and in `age` in a life cycle."""
    death: Death | None = None

    @model_validator(mode="after")
    def _blocks_have_a_meaning(self) -> Self:
        labor = self.labor
        if labor and labor.type == "separable" and isinstance(self.utility, EpsteinZin):
            message = "recursive utility has no sum from which to take the cost of work. Use the type 'ghh'."
            raise fault(message, "labor", "type")
        if labor and self.tax and self.tax.progressivity <= -1 / labor.frisch:
            message = "makes pay rise with hours faster than their cost, so no number of hours is best."
            raise fault(message, "tax", "progressivity")
        if self.death and self.borrowing_limit > 0 and not self.life:
            raise fault(
                "cannot be above 0 with 'death', since the newborn have no wealth.", "borrowing_limit"
            )
        if self.solver.method != "implicit" and (self.life or isinstance(self.utility, EpsteinZin)):
            raise fault(UNSTABLE, "solver", "method")
        return self

    @property
    def limit(self) -> float:
        return self.borrowing_limit

    @property
    def life(self) -> LifeCycle | None:
        return None

    @property
    def discount_rate(self) -> float:
        """Where it depends on the state, its mean."""
        if not isinstance(self.rho, str):
            return super().discount_rate
        chain = self.chain()
        return float(chain.stationary @ evaluate(self.rho, "rho", self.parameters, z=chain.levels))

    @property
    def _block_outputs(self) -> dict[str, bool]:
        blocks = {"hours": self.labor, "labor": self.labor, "tax": self.tax}
        return {name: False for name, block in blocks.items() if block}

    def budget(
        self,
        z: Array,
        *,
        age: Array | float | None = None,
        profile: Array | float = 1.0,
        working: Array | float = 1.0,
        pension: Array | float = 0.0,
    ) -> Budget:
        """At the levels `z`. In a life cycle, at an `age` at which the wage is scaled by `profile`."""
        labor, tax, death, parameters = self.labor, self.tax, self.death, self.parameters
        states = {"z": z} if age is None else {"z": z, "age": np.array(age)}
        deaths = evaluate(death.rate, "death.rate", parameters, **states) if death else np.zeros(z.shape)
        if death and deaths.min() < 0:
            message = f"cannot be negative, but is {deaths.min():g} at z = {z[deaths.argmin() % len(z)]:g}."
            raise SolveError.at("death.rate", message)

        def transfer(**assets: Array) -> Array:
            return evaluate(self.transfer or 0, "transfer", parameters, **assets, **states)

        return Budget(
            z,
            evaluate(self.rho, "rho", parameters, z=z) if isinstance(self.rho, str) else self.discount_rate,
            deaths,
            has_annuities=bool(death and death.annuities),
            labor=LaborSupply(labor.type == "ghh", labor.frisch, labor.weight, labor.max_hours)
            if labor
            else None,
            tax_rate=tax.rate if tax else 0.0,
            progressivity=tax.progressivity if tax else 0.0,
            transfer=None if self.transfer is None else transfer,
            profile=profile,
            working=working,
            pension=pension,
        )

    def checked_budget(self, chain: Chain) -> Budget:
        if self.labor and (chain.levels.min() < 0 or chain.levels.max() == 0):
            message = "with 'labor' its levels are productivities: none negative, and some positive."
            raise SolveError.at("income", message)
        if self.tax and self.tax.progressivity and chain.levels.min() < 0:
            raise SolveError.at("income", "with a progressive tax, no level may be negative.")
        budget = self.budget(chain.levels, age=0.0 if self.life else None)
        if (not self.life or isinstance(self.utility, EpsteinZin)) and budget.least_discount <= 0:
            where = (
                f" at z = {chain.levels[budget.discounts.argmin()]:g}" if isinstance(self.rho, str) else ""
            )
            need = " under Epstein-Zin utility" if self.life else ""
            raise SolveError.at("rho", f"must be above 0{need}, but is {budget.least_discount:g}{where}.")
        return budget

    def _require_affordable(self, spare: Array, rates: Array, *, may_be_zero: bool) -> None:
        """Refuse a limit beyond the natural one. By state, `spare` is what is left there after interest at `rates`."""
        limit, left, r = self.limit, spare.min(), rates[spare.argmin()]
        if left > 0 or (left == 0 and (may_be_zero or limit == 0)):
            return
        message = f"at this limit the lowest income, with interest, is {left:.6g}; it cannot be negative."
        if r > 0:
            message = (
                f"{limit:g} is not above the natural limit, -(lowest income)/r = {0 - (left - r * limit) / r:.6g}: "
                "the poorest could not pay their interest and still consume."
            )
        raise SolveError.at("borrowing_limit", message, "no_solution")

    def _require_survival(self, chain: Chain, budget: Budget, destitute: np.ndarray, r: float) -> None:
        """Refuse spells in the states without income that no wealth could see a household through."""
        if self.utility.type == "cara":
            return
        if not chain.stationary[~destitute].any():
            message = "everyone ends with no income, and so with nothing to consume. Give a positive level that recurs."
            raise SolveError.at("income", message, "no_solution")
        escape = escape_rate(chain, destitute)
        if budget.discounts[destitute][0] + escape + (curvature(self.utility) - 1) * r <= 0:
            message = (
                f"spells without income end at the rate {escape:.4g}, while wealth melts at {-r:.4g}. "
                "Expected utility is then minus infinity at any wealth. Raise the lowest income above 0."
            )
            raise SolveError.at("income", message, "no_solution")
