from itertools import product

from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from switchd.protocol.topics import without_overlap

filters = st.builds(
    lambda levels, tail: "/".join(levels + tail) or "#",
    st.lists(st.sampled_from("ab+"), max_size=3),
    st.sampled_from([[], ["#"]]),
)
TOPICS = ["/".join(levels) for n in range(1, 5) for levels in product("abc", repeat=n)]


@given(st.lists(filters, max_size=4))
def test_each_wanted_topic_matches_exactly_one_subscription(wanted):
    subscriptions = without_overlap(wanted)
    for topic in TOPICS:
        copies = sum(topic_matches_sub(filter, topic) for filter in subscriptions)
        assert any(topic_matches_sub(filter, topic) for filter in wanted) <= copies <= 1


def test_filters_that_do_not_overlap_are_left_alone():
    assert without_overlap(["a/+/x", "a/b", "b/#", "$SYS/#"]) == ["$SYS/#", "a/+/x", "a/b", "b/#"]
