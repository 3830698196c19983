create table things (id integer primary key, flag boolean, amount real, name text, bytes blob);
