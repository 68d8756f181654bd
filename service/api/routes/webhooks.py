"""The signing secret and the delivery log."""

from fastapi import APIRouter

from service.api.auth import Tenant
from service.api.backend import BackendDep
from service.api.parameters import JobId
from service.api.problems import documented
from service.schemas.problems import NotFound
from service.schemas.webhooks import DeliveryList, WebhookSecret
from service.store import jobs, webhooks

router = APIRouter(tags=["webhooks"])


@router.get("/webhooks/secret")
def get_webhook_secret(tenant: Tenant, backend: BackendDep) -> WebhookSecret:
    """The secret that signs your webhooks."""
    return WebhookSecret(secret=webhooks.signing_secret(backend.engine, tenant))


@router.post("/webhooks/secret")
def replace_webhook_secret(tenant: Tenant, backend: BackendDep) -> WebhookSecret:
    """Make a new secret. It signs every attempt from now on."""
    return WebhookSecret(secret=webhooks.signing_secret(backend.engine, tenant, replace=True))


@router.get("/jobs/{id}/deliveries", responses=documented(NotFound))
def list_deliveries(tenant: Tenant, job_id: JobId, backend: BackendDep) -> DeliveryList:
    """The job's webhook with each attempt; empty until a job that has one ends."""
    jobs.get_job(backend.engine, tenant, job_id)
    return DeliveryList(items=webhooks.list_deliveries(backend.engine, tenant, job_id))
