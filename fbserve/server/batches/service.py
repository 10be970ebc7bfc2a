"""Setting batches up: once for the server, and then in each API server."""

from collections.abc import Collection
from typing import Any

from fbserve.config.schema import Config
from fbserve.errors import UserError
from fbserve.runtime.logs import log
from fbserve.server.banner import is_public
from fbserve.server.batches.routes import Routes, closed
from fbserve.server.batches.runner import Runner
from fbserve.server.batches.serving import Serving
from fbserve.server.batches.store import Store
from fbserve.server.gate import Gate

_ENDPOINTS = {
    "generate": ("/v1/chat/completions", "/v1/completions", "/v1/responses"),
    "embed": ("/v1/embeddings",),
    "score": ("/v1/score", "/v1/rerank"),
}


def open_store(config: Config) -> Store | None:
    """A server that never asked for batches must start even where the usual folder can't be had."""
    if not config.batches:
        return None
    store = Store(config.batches.folder(config.port), config.batches)
    try:
        store.open()
    except UserError as error:
        if config.batches.dir:
            raise config.origin.error(("batches", "dir"), str(error)) from None
        log.warning("the Batch API is closed: %s Set 'batches: {dir: FOLDER}', or 'batches: off'", error)
        return None
    return store


def _serving(config: Config, models: Any) -> Serving:
    """`models` is vLLM's list of them."""
    weights = config.model + (f" at {revision}" if (revision := config.vllm.get("revision")) else "")
    names = [*(each.name for each in models.base_model_paths), *models.lora_requests]
    return Serving(f"{weights} (emulated)" if config.emulate else weights, names, config.tenants)


def serve_batches(store: Store | None, gate: Gate, app: Any, tasks: Collection[str]) -> Runner | None:
    """Add the routes to vLLM's `app`, so that its middleware holds for them too. The runner has yet to be started."""
    runner, state = Runner(store, gate, app) if store else None, gate.server_state
    if store and runner:
        store.serving = lambda: _serving(state.config, app.state.openai_serving_models)
        offered = [*tasks, *(["score"] if getattr(app.state, "serving_scores", None) else [])]
        endpoints = [endpoint for task in _ENDPOINTS if task in offered for endpoint in _ENDPOINTS[task]]
        routes = Routes(store, runner, endpoints, lambda: is_public(state.config)).all()
    elif state.config.batches:
        routes = closed(503, "The server can't use its folder for batches. Its log says why.")
    else:
        routes = closed(404, "This server has 'batches: off' in its config.")
    routes += closed(404, "This server takes no upload in parts. Send the whole file to /v1/files.", ["uploads"])
    app.router.routes[:0] = routes
    return runner
