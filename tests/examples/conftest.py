import importlib
import sys

import pytest
import scripts

FOLDER = scripts.EXAMPLES / "training"


@pytest.fixture
def example(monkeypatch):
    """Imports a training example, and forgets it afterwards: other folders have a `common` too."""
    names = [path.stem for path in FOLDER.glob("*.py")]
    monkeypatch.syspath_prepend(FOLDER)
    for name in names:
        monkeypatch.delitem(sys.modules, name, raising=False)
    yield importlib.import_module
    for name in names:
        sys.modules.pop(name, None)
