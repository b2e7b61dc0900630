"""What a worker remembers of sessions. It may be stale, since every commit checks it."""

from collections import OrderedDict, deque
from weakref import WeakValueDictionary

from prokf.errors import Invalid, Unreadable
from prokf.kernels.model import Model, build_model
from prokf.store.sessions import unwrap_spec, wrap_spec

SESSION_OVERHEAD = 300
MODEL_OVERHEAD = 8000
RECENT_MODELS = 64


class SessionCache:
    def __init__(self, max_bytes: int) -> None:
        self._room = max_bytes
        self._sessions: OrderedDict[str, tuple[Model, bytes]] = OrderedDict()
        self._users: dict[Model, int] = {}
        self._models: WeakValueDictionary[bytes, Model] = WeakValueDictionary()
        self._recent: deque[Model] = deque(maxlen=RECENT_MODELS)
        self.get = self._sessions.get
        """A session's model and last entry."""

    def model(self, stored_spec: bytes) -> Model:
        model = self._models.get(stored_spec)
        if model is None:
            try:
                model = build_model(unwrap_spec(stored_spec), None)
            except Invalid as why:
                raise Unreadable(f"this server cannot use the stored spec: {why.detail}") from None
            self._models[stored_spec] = model
            self._recent.append(model)
        return model

    def share(self, model: Model) -> Model:
        """The one object for this spec, which its sessions have in common."""
        return self._models.setdefault(wrap_spec(model.spec_json), model)

    def put(self, session: str, model: Model, last: bytes) -> None:
        old = self._sessions.get(session)
        if old is not None and old[0] is model:
            self._room += len(old[1]) - len(last)
            self._sessions.move_to_end(session)
        else:
            self.drop(session)
            self._room -= SESSION_OVERHEAD + len(last) + (model not in self._users) * _size(model)
            self._users[model] = self._users.get(model, 0) + 1
        self._sessions[session] = model, last
        while self._room < 0 and self._sessions:
            self.drop(next(iter(self._sessions)))

    def drop(self, session: str) -> None:
        if old := self._sessions.pop(session, None):
            model, last = old
            self._room += SESSION_OVERHEAD + len(last)
            self._users[model] -= 1
            if not self._users[model]:
                del self._users[model]
                self._room += _size(model)


def _size(model: Model) -> int:
    return MODEL_OVERHEAD + 6 * len(model.spec_json) + 3 * len(model.numbers)
