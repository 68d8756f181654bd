"""What a route can reach: the store, the broker and the settings."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request
from sqlalchemy import Engine

from service.api.budget import MemoryBudget
from service.api.drawing_pool import DrawingPool
from service.api.waiting import EndListener
from service.settings import Settings
from service.store.broker import Publisher


@dataclass(frozen=True)
class Backend:
    settings: Settings
    engine: Engine
    publisher: Publisher
    listener: EndListener
    memory: MemoryBudget
    drawing_pool: DrawingPool


async def _backend(request: Request) -> Backend:
    backend: Backend = request.state.backend
    return backend


BackendDep = Annotated[Backend, Depends(_backend)]
