"""What the server serves just now. A batch belongs to what it served when the batch was made."""

import json
import sqlite3
from collections.abc import Collection
from typing import NamedTuple


class Serving(NamedTuple):
    weights: str = ""  # The config's model, whatever clients call it.
    names: Collection[str] = ()  # What clients call it and its adapters.
    tenants: Collection[str] = ()

    def lacks(self, batch: sqlite3.Row) -> str | None:
        """Why a batch has to wait for another config."""
        if batch["of_tenant"] and batch["owner"] not in self.tenants:
            return f"The tenant '{batch['owner']}' has been removed. Put it back in the config for its batch to go on."
        if batch["weights"] not in (None, self.weights):
            problem = f"It was made for the model {batch['weights']}, and the server now runs {self.weights}."
            return f"{problem} Serve the first again, or start anew: cancel it, or run 'fbserve batch --again'."
        if missing := [name for name in json.loads(batch["names"]) if name not in self.names]:
            problem = f"Its requests ask for the model '{missing[0]}', which the server no longer has."
            return f"{problem} Serve that name again, or cancel the batch."
        return None
