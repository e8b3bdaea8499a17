import asyncio
import time

from service.system.time_slices import SLICE_S, TimeSlices


def test_other_work_runs_between_any_two_full_slices_and_tasks_take_turns():
    async def run():
        slices, order = TimeSlices(), []

        async def viewer(name):
            for _ in range(3):
                async with slices.turn():
                    end_s = time.thread_time() + 2 * SLICE_S
                    while time.thread_time() < end_s:
                        pass
                    order.append(name)
                    asyncio.get_running_loop().call_soon(order.append, ".")

        await asyncio.gather(*map(viewer, "abc"))
        return "".join(order)

    order = asyncio.run(run())
    assert order[1::2] == "." * 9
    assert order.index("c") < order.rindex("b")
