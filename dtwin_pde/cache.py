"""The folder for compiled forms and reduced models."""

import os
import tempfile
from pathlib import Path


def cache_folder(name: str) -> Path:
    """Return a writable folder under $DTWIN_CACHE_DIR, or else under the user's cache."""
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder = Path(os.environ.get("DTWIN_CACHE_DIR") or Path(base) / "dtwin_pde") / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    except OSError:
        pass
    return Path(tempfile.mkdtemp(prefix="dtwin_pde-"))
