import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

from service.settings import SetupError
from service.store.migrating import migrate
from service.store.tables import metadata

# Alembic compares neither checks nor the conditions of partial indexes; the catalogue has both.
RULES = text("""
    SELECT conname, pg_get_constraintdef(oid) FROM pg_constraint
    WHERE connamespace = current_schema()::regnamespace AND conname NOT LIKE 'alembic%'
    UNION
    SELECT indexname, replace(indexdef, schemaname || '.', '') FROM pg_indexes
    WHERE schemaname = current_schema() AND tablename <> 'alembic_version'
""")


def test_the_migrations_equal_the_models(engine):
    with engine.connect() as connection:
        context = MigrationContext.configure(connection, opts={"compare_server_default": True})
        assert compare_metadata(context, metadata) == []
        migrated = set(connection.execute(RULES))
        connection.exec_driver_sql("CREATE SCHEMA modelled; SET search_path = modelled")
        try:
            metadata.create_all(connection, checkfirst=False)
            assert set(connection.execute(RULES)) == migrated
        finally:
            connection.exec_driver_sql("DROP SCHEMA modelled CASCADE; RESET search_path")
    assert len(migrated) > 30


def test_a_database_from_a_later_release_is_left_alone(engine):
    with engine.connect() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = 'x' || version_num")
        try:
            with pytest.raises(SetupError, match="later release"):
                migrate(engine)
        finally:
            connection.exec_driver_sql(
                "UPDATE alembic_version SET version_num = substr(version_num, 2)"
            )
