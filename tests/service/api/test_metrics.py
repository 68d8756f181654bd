from prometheus_client.parser import text_string_to_metric_families

from tests.stack import endless_request, prop99_request


def read(api):
    families = text_string_to_metric_families(api.get("/metrics").text)
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def test_metrics_follow_the_queue_and_the_ends_of_jobs(api):
    before = read(api)
    job = api.finish(prop99_request("sdid"))
    api.delete(job["links"]["self"])
    api.wait(api.submit(endless_request(timeout_seconds=0.1)))
    held = [api.started(api.submit(endless_request())) for _ in range(2)]
    held.append(api.submit(endless_request()))
    after = read(api)
    for job in reversed(held):
        api.post(job["links"]["cancel"])

    for counter in (
        ("elsewise_jobs_finished_total", "sdid", "succeeded"),
        ("elsewise_job_duration_seconds_count", "sdid"),
        ("elsewise_job_failures_total", "tasc", "timed-out"),
    ):
        assert after[counter] == before.get(counter, 0) + 1
    assert after["elsewise_jobs_running",] == 2
    assert after["elsewise_queue_depth", "long"] == 1
    assert after["elsewise_oldest_queued_seconds", "long"] > 0
