"""`srrw watch`."""

from srrw.cli import networks, options, output


@options.with_broker
def watch(
    target: networks.Target = "deployment", port: options.Port = 0, *, broker: options.BrokerOptions
) -> None:
    """Serve a live page about a running network, until Ctrl-C."""
    import asyncio
    import contextlib

    from srrw.studies.certification.certify import by_theory_alone, certify
    from srrw.views.live.server import LivePage

    model, network = networks.find_network(target, broker)

    # The page shows only the corridor, so it needs simulation only to find that.
    certified = by_theory_alone(model) if model.scenario.corridor.levels else certify(model)

    async def serve() -> None:
        await LivePage(certified, network).serve(
            port, lambda url: output.note(f"watch it at {url}")
        )

    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(serve())
