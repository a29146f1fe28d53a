"""What import-linter cannot hold: the size of folders and the depth of classes."""

from pathlib import Path

import jaxregimes as rg
from jaxregimes.models.catalogue import MODELS
from jaxregimes.protocol import Model


def test_no_folder_has_more_than_fifteen_modules():
    folders = [path.parent for path in Path(rg.__file__).parent.rglob("__init__.py")]
    assert max(len(list(folder.glob("[!_]*.py"))) for folder in folders) <= 15


def test_models_are_at_most_four_classes_deep():
    models = [kind() for kind in MODELS.values()]
    for model in models + [m.assembly for m in models if hasattr(m, "assembly")]:
        assert sum(issubclass(base, Model) for base in type(model).__mro__) <= 4, model
