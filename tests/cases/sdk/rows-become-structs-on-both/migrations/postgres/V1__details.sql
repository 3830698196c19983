create table details (id integer, kind text, is_open boolean, limit_cents bigint, limit_currency_code text, tags jsonb, photo bytea, rate real);
