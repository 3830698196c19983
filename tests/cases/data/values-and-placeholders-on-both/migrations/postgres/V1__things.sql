create table things (id bigint primary key, flag boolean, amount float8, name text, bytes bytea);
