"""`srrw watch`."""

from srrw.cli import networks, options, output

LOOK_EVERY_S = 0.2


@options.with_broker
def watch(
    target: networks.Target = "deployment", port: options.Port = 0, *, broker: options.BrokerOptions
) -> None:
    """Serve a live page about a running network, until Ctrl-C."""
    import asyncio
    import contextlib

    from node_daemon.tasks import race
    from srrw.results.runlog.network import NETWORK_NAME
    from srrw.studies.certification.certify import by_theory_alone, certify
    from srrw.views.live.server import LivePage

    model, network = networks.find_network(target, broker)

    # The page shows only the corridor, so it needs simulation only to find that.
    certified = by_theory_alone(model) if model.scenario.corridor.levels else certify(model)

    page, folder = LivePage(certified, port, output.note), networks.folder_of(target, "operator")

    async def end_of_run() -> None:
        while not network.supervised or (folder / NETWORK_NAME).is_file():  # noqa: ASYNC110
            await asyncio.sleep(LOOK_EVERY_S)

    async def serve() -> None:
        try:
            await race(page.follow(network, folder), end_of_run())
            told = None
            while True:  # The summary comes first, and the report some seconds later.
                if (text := page.conclude()) and text != told:
                    output.note(text.removeprefix((told or "").partition("\n")[0]).strip())
                    told = text
                await asyncio.sleep(LOOK_EVERY_S)
        finally:
            await page.close()

    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(serve())
