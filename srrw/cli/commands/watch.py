"""`srrw watch`."""

from srrw.cli import networks, options, output


@options.with_broker
def watch(
    target: networks.Target = "deployment", port: options.Port = 0, *, broker: options.BrokerOptions
) -> None:
    """Serve a live page about a running network, until Ctrl-C."""
    import asyncio
    import contextlib

    from srrw.live.server import LivePage
    from srrw.plan.certified_scenario import CertifiedScenario

    model, network = networks.find_network(target, broker)

    async def serve() -> None:
        await LivePage(CertifiedScenario(model), network).serve(
            port, lambda url: output.note(f"watch it at {url}")
        )

    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(serve())
