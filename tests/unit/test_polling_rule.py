"""When lockstep on shared memory stops polling."""

from idroop_rt.runtime.agents.shared_memory import PollingRule

QUICK_S, SLOW_S = 1e-4, 4e-3


def pause_after_a_slow_step(rule):
    rule.observe(SLOW_S, 10)
    steps = 0
    while rule.paused_steps:
        rule.observe(SLOW_S, 10)
        steps += 1
    return steps


def test_quick_steps_go_on_polling_and_a_larger_fleet_may_take_longer():
    rule = PollingRule()
    for waited_s, agent_count in [(QUICK_S, 1), (QUICK_S, 10), (SLOW_S, 1000)]:
        rule.observe(waited_s, agent_count)
        assert rule == PollingRule()


def test_each_slow_try_doubles_the_pause_up_to_a_limit():
    rule = PollingRule()
    assert [pause_after_a_slow_step(rule) for _ in range(13)] == [8 * 2**n for n in range(11)] + [8192] * 2


def test_quick_steps_shorten_the_pause_again():
    rule = PollingRule(next_pause_steps=8192)
    for _ in range(1000):
        rule.observe(QUICK_S, 10)
    assert pause_after_a_slow_step(rule) <= 8
