create table new_parents (id integer primary key, name text not null);
insert into new_parents select id, 'a' from parents;
drop table parents;
alter table new_parents rename to parents;

create table changes (name text);
create trigger note after update on parents begin
  insert into changes values (old.name);
  insert into changes values (new.name);
end;
