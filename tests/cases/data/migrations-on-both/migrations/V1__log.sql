-- A comment; with a semicolon.
create table log (line text);
insert into log values ('one; and ?');
