"""A worker's process. `elsewise worker` starts it, since the service may not import it."""

import sys

from service.logs import configure_logging
from service.settings import SetupError, get_settings
from workers.environment import cache_folder, configure_libraries


def main() -> None:
    role, queues, concurrency, device, kernels = sys.argv[1:]
    settings = get_settings()
    configure_logging(role, settings.log_level)
    cache = cache_folder(settings)
    configure_libraries(cache, device)

    # These load NumPy, which reads its thread cap as it loads.
    from service.store.readiness import check_at_start
    from workers.app import run_worker
    from workers.warm_up import warm_up

    check_at_start(settings)
    if kernels == "eager":
        warm_up(cache)
    raise SystemExit(run_worker(settings, queues.split(","), int(concurrency)))


try:
    main()
except SetupError as error:
    sys.exit(f"elsewise: {error}")
