create table codes (code text primary key);
insert into codes values ('1'), ('2');
create trigger guard before insert on codes begin values (1); select raise(rollback, 'it is bad') where new.code = 'bad'; end;

create view shown as select code from codes;
create trigger through instead of update on shown begin update codes set code = new.code where code = old.code; end;
