"""Logging setup: the service and its libraries write one JSON object a line to standard error."""

import logging

import structlog


def configure_logs(level: str) -> None:
    add_metadata: list[structlog.typing.Processor] = [
        structlog.stdlib.add_log_level,
        structlog.processors.TimeStamper("iso"),
        structlog.processors.CallsiteParameterAdder(
            [structlog.processors.CallsiteParameter.PROCESS]
        ),
    ]
    structlog.configure(
        [*add_metadata, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
    )
    render_json: list[structlog.typing.Processor] = [
        structlog.stdlib.ProcessorFormatter.remove_processors_meta,
        structlog.processors.format_exc_info,
        structlog.processors.JSONRenderer(),
    ]
    handler = logging.StreamHandler()
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(processors=render_json, foreign_pre_chain=add_metadata)
    )
    # Libraries stay at warnings: below that they log handshake headers, which carry keys.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("prokf").setLevel(level.upper())
    logging.getLogger("prokf.waiting").setLevel(logging.ERROR)  # compiles have their own line
    logging.captureWarnings(True)
