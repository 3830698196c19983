create table books (id bigint primary key, title text not null, state text not null, price_cents integer, price_currency text, tags text not null, is_new boolean not null);
