package shop;

import jakarta.servlet.Filter;
import javax.sql.DataSource;
import org.springframework.beans.factory.config.BeanPostProcessor;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.context.annotation.Bean;

/** A Spring Boot service with default settings. The two beans are all that rowback adds to it. */
@SpringBootApplication
public class Application {
  /** Starts the service. */
  public static void main(String[] args) {
    SpringApplication.run(Application.class, args);
  }

  /** Runs each request under the xid in its headers. */
  @Bean
  Filter xidFilter() {
    return new Rowback.Filter();
  }

  /** Wraps the pool that Spring Boot configures, so that its statements join the request's xid. */
  @Bean
  static BeanPostProcessor joiningPool() {
    return new BeanPostProcessor() {
      @Override
      public Object postProcessAfterInitialization(Object bean, String name) {
        return bean instanceof DataSource pool ? Rowback.wrap(pool) : bean;
      }
    };
  }
}
