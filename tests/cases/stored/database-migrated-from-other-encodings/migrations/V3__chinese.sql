insert into words values ('你好世界');
