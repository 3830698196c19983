-- Rows and triggers as release 0.1.0 or another program has stored them.
create table slots (id integer primary key, starts timestamp unique, ends timestamp, note text, check (ends > starts));
insert into slots values (1, '2027-03-01 12:00:00', '2027-03-01T11:00:00Z', null), (2, '2027-03-01T12:00:00Z', null, null);

create table tokens (name text, ends timestamp);
insert into tokens values ('live', datetime('now', '+10 minutes')), ('dead', datetime('now', '-10 minutes'));
create table logins (name text);
create table steps (name text);
create trigger first after insert on logins begin insert into steps values ('first'); end;
create trigger sweep after insert on logins begin delete from tokens where ends < now(); insert into steps values ('sweep'); end;
create trigger last after insert on logins begin insert into steps values ('last'); end;

create table accounts (id uuid primary key, total integer, changed timestamp);
insert into accounts values ('0A1B2C3D-0000-4000-8000-00000000ABCD', 0, null);
create table payments (account uuid, changed timestamp);
create trigger pay after insert on payments begin update accounts set total = total + 1 where id = new.account; end;
create trigger touch after update on accounts when new.changed is old.changed
begin update accounts set changed = current_timestamp where rowid = new.rowid; end;

create table rooms (id uuid primary key, name varchar(3), starts timestamp unique, note text);
insert into rooms values ('nope', 'too long', 'tomorrow', null);
create table keys (room uuid references rooms);
