"""From a table to records: finds the columns, then filters, combines and transforms the rows."""
