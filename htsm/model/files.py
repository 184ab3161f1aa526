"""Model functions from the user's own Python files."""

import os
import runpy
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from htsm.errors import InputError

Model = Callable[..., Any]  # a NumPyro model function of the peaks


def load_model(path: str | os.PathLike[str]) -> Model:
    """Run a Python file, and return the function that it calls `model`."""
    path = Path(path)
    if path.suffix != ".py" or not path.is_file():
        raise InputError(
            f"There is no model {str(path)!r}. Give hw, hot, t, or a Python file that defines "
            "`model(peaks)`."
        )
    try:
        names = runpy.run_path(str(path), run_name=path.stem)
    except Exception as error:
        raise explained(error, str(path)) from error
    if not callable(names.get("model")):
        raise InputError(f"{path} defines no function `model`. Add `def model(peaks): ...`.")
    return names["model"]


def explained(error: Exception, filename: str) -> InputError:
    """An error in the user's code, as one message that points to the line."""
    if isinstance(error, InputError):
        return error
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == filename]
    where = f"{filename}, line {lines[-1]}" if lines else filename
    first_line = next(iter(str(error).splitlines()), "")
    return InputError(f"The model failed at {where}: {type(error).__name__}: {first_line}")


def model_function(model: Model | str | os.PathLike[str]) -> Model:
    if callable(model):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"The model is {model!r}. Give hw, hot, t, a file or a function.")
    return load_model(model)
