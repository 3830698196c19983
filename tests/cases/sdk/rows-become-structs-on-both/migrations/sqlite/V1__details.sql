create table details (id integer, kind text, is_open boolean, limit_cents bigint, limit_currency_code text, tags text, photo blob, rate real);
