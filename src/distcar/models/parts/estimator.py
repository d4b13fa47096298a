"""scikit-learn's protocol for settings, for estimators that are dataclasses."""

import copy
import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from distcar.errors import InputError, suggest


@dataclass(kw_only=True, eq=False, repr=False)
class Estimator:
    name: ClassVar[str]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {setting.name: getattr(self, setting.name) for setting in dataclasses.fields(self)}

    def set_params(self, **settings: Any) -> Self:
        known = self.get_params()
        for name, value in settings.items():
            if name not in known:
                raise InputError(f"{self.name} has no setting '{name}'. {suggest(name, known)}")
            setattr(self, name, value)
        return self

    def with_settings(self, **settings: Any) -> Self:
        """An unfitted copy with some settings changed."""
        other = copy.copy(self)
        for learned in [name for name in vars(other) if name.endswith("_")]:
            delattr(other, learned)
        return other.set_params(**settings)

    def __repr__(self) -> str:
        changed = [s.name for s in dataclasses.fields(self) if repr(getattr(self, s.name)) != repr(s.default)]
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"
