create table notes (id serial primary key, text text, created_at text);
