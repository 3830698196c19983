create table items (id integer primary key, name text not null unique check (name <> 'bad'), parent integer references items);
