create table lines (price numeric(12, 2), amount bigint);
