"""The built-in models by name, for the command line and for saved fits."""

from jaxregimes.models.infinite_arma import InfiniteARMA
from jaxregimes.models.priors import ARMAPrior, StickyPrior
from jaxregimes.protocol import Model

MODELS: dict[str, type[Model]] = {model.name: model for model in (InfiniteARMA,)}

# Opening a saved fit builds these classes and no others.
SAVED_CLASSES: dict[str, type] = {
    kind.__name__: kind for kind in (*MODELS.values(), ARMAPrior, StickyPrior)
}
