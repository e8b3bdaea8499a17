import asyncio

from service.pacer import Pacer


def test_other_work_runs_between_any_two_turns():
    async def run():
        pacer, order = Pacer(), []

        async def viewer():
            async with pacer.turn():
                order.append("turn")
                asyncio.get_running_loop().call_soon(order.append, "report")

        await asyncio.gather(*(viewer() for _ in range(20)))
        return order

    assert asyncio.run(run()) == ["turn", "report"] * 20
